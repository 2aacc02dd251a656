"""A text file as blocks of lines without their comments, so that any size takes little memory."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import attrs
import numpy as np

from taofw._io.files.source import CHUNK
from taofw._text import decoded

PADDING = " \t\f\v,;|\"'[]"
"""A line with nothing but these is blank."""

_IS_PADDING = np.isin(np.arange(256), list(f"{PADDING}\n".encode()))
_BLANK_LINE = re.compile(rf"\n[{re.escape(PADDING)}]*+(?=\n)")
_COMMENT = re.compile(
    r"""  ^ ( " [^"\#%] [^"]* " (?= [\s,;|]* [^\s,;|] ) )      # A quoted label is kept.
        | (?<!\d\.) \# (?! N/A | NV\b | [A-Z/0]+[!?] ) .*  # but not 1.#INF, #N/A or #DIV/0!
        | ^ [\s"]* (?: % | ``` ) .*
        | (?<!\S) % (?= .* [^\W\d] ) .*                    # but not the 50 % of a spreadsheet
        | (?<!\S) (?: ! | // ) .*
    """,
    re.VERBOSE,
)
_USUAL_COMMENT = re.compile(r"#[ #].*")
_COMMENT_MARKS = "#%!/`"
_MAYBE_COMMENT = re.compile(r"(?:#|%|!|//|```).*")
# Where to cut a long line, best first: a lone comma may be a decimal mark.
_GAPS = (
    re.compile(r"(?s:.*)[\s;|][\s,;|]*(?=[^\s,;|])"),
    re.compile(r'(?s:.*)",(?=[^,])'),
    re.compile(r"(?s:.*),(?=[^,])"),
)
_LONGEST_CELL = 1000  # Characters: ten times what any program writes for a number.


class Line(NamedTuple):
    """A line that is not blank; of one that is longer than a block, the first part."""

    number: int
    text: str
    is_whole: bool = True


@attrs.frozen
class Block:
    """Whole lines from the number `line` on, or a part of one long line. `text` ends a line."""

    line: int
    text: str
    starts_line: bool = True
    ends_line: bool = True

    @property
    def is_part(self) -> bool:
        return not (self.starts_line and self.ends_line)

    def lines(self) -> Iterator[Line]:
        for number, text in enumerate(self.text.split("\n"), start=self.line):
            if text.strip(PADDING):
                yield Line(number, text, not self.is_part)

    def count_lines(self) -> int:
        """How many lines that are not blank start here."""
        if not self.starts_line:
            return 0
        codes = np.frombuffer(f"\n{self.text}".encode(), np.uint8)
        breaks = np.flatnonzero(codes == ord("\n"))
        edges = codes[breaks[:-1] + 1], codes[breaks[1:] - 1]
        maybe_blank = (_IS_PADDING.take(edges[0]) & _IS_PADDING.take(edges[1])).any()
        return breaks.size - 1 - (len(_BLANK_LINE.findall(f"\n{self.text}")) if maybe_blank else 0)


@attrs.frozen
class Text:
    """A text file that can be gone through any number of times."""

    stream: IO[bytes]
    path: Path

    def head(self) -> str:
        """The first block's worth, with its comments."""
        return next(decoded(self._chunks(), self.path), (1, ""))[1]

    def blocks(self, first_line: int = 1) -> Iterator[Block]:
        in_comment = False
        for block in self._raw_blocks():
            line, text = block.line, block.text
            if line < first_line:
                line, text = first_line, text.split("\n", first_line - line)[-1]
            bare = "\n" if in_comment else without_comments(text)
            in_comment = not block.ends_line and (in_comment or bare != text)
            if text:
                yield Block(line, bare, block.starts_line, block.ends_line)

    def lines(self, first_line: int = 1) -> Iterator[Line]:
        for block in self.blocks(first_line):
            if block.starts_line:
                yield from block.lines()

    def _raw_blocks(self) -> Iterator[Block]:
        rest, starts, last_line = "", True, 1
        for line, chunk in decoded(self._chunks(), self.path):
            text = rest + chunk
            if not starts and "\n" in text:
                end, text = text.split("\n", 1)
                yield Block(line, end + "\n", starts_line=False)
                line, starts = line + 1, True
            if cut := text.rfind("\n") + 1:
                yield Block(line, text[:cut])
            elif len(text) >= CHUNK:
                cut = _gap_near_end(text)
                yield Block(line, text[:cut] + "\n", starts, ends_line=False)
                starts = False
            rest, last_line = text[cut:], line
        if rest or not starts:  # The last chunk is empty, and so numbers the last line.
            yield Block(last_line, rest + "\n", starts)

    def _chunks(self) -> Iterator[bytes]:
        position = self.stream.seek(0)
        while chunk := self.stream.read(CHUNK):
            yield chunk
            position = self.stream.seek(position + len(chunk))


def without_comments(text: str) -> str:
    """`text` with all its line ends. Only the lines that may have a comment are looked at."""
    if "#" in text and '"' not in text:
        text = _USUAL_COMMENT.sub("", text)
    if not any(mark in text for mark in _COMMENT_MARKS):
        return text
    pieces, done = [], 0
    for found in _MAYBE_COMMENT.finditer(text):
        start = text.rfind("\n", 0, found.start()) + 1
        pieces += [text[done:start], _COMMENT.sub(r"\1", text[start : found.end()])]
        done = found.end()
    return "".join([*pieces, text[done:]])


def _gap_near_end(text: str) -> int:
    gaps = (gap.match(text, len(text) - _LONGEST_CELL) for gap in _GAPS)
    return next((gap.end() for gap in gaps if gap), len(text))
