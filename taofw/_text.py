"""Text as people save it: encodings, line ends and the spellings of numbers."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from taofw._errors import InputError

UNDECODED = "\ufffd"
"""Stands for a byte of an unknown code page, which does no harm in a title or a comment."""

_MAX_TEXT_BYTES = 1 << 24  # Far beyond any options file, yet an endless device stops at once.
_SAMPLE = 4096  # So many bytes or characters show the encoding, and whether a file is text at all.

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060]")
_ODD_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_ODD_LINE_END = re.compile("[\x85\u2028\u2029]")
_BINARY = re.compile("[\x00-\x08\x0e-\x1f]")

DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212\uff0d"
"""What word processors make of a minus sign."""

_PLAIN_SPELLING = str.maketrans(DASHES + "dq．＋", "-" * len(DASHES) + "ee.+")
_INFINITY = re.compile(r"([+-]?)(?:∞|\.?inf|\\?infty|infinite|infinity|1\.#inf0*)")
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_text(path: Path) -> str:
    """The text of a small file."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > _MAX_TEXT_BYTES:
        raise InputError(f"{path}: is larger than the limit of {_MAX_TEXT_BYTES >> 20} MiB")
    return "".join(text for _, text in decoded([data], path))


def decoded(chunks: Iterable[bytes], path: Path) -> Iterator[tuple[int, str]]:
    """Each chunk as text with plain spaces and "\\n" for every line end, and its line's number.

    An empty text comes last, with the number of the last line.
    """
    line, held, decoder = 1, "", None
    for chunk in itertools.chain(chunks, [b""]):
        is_first = decoder is None
        decoder = decoder or codecs.getincrementaldecoder(_encoding(chunk))(errors="replace")
        text = held + decoder.decode(chunk, final=not chunk)
        # A line end may go on in the next chunk, and old systems pad the end of a file.
        end = len(text.rstrip("\r\x00\x1a"))
        end = len(text) if chunk and len(text) - end > _SAMPLE else end
        text, held = _plain_text(text[:end]), text[end:]
        control = _BINARY.search(text, 0, _SAMPLE if is_first else 0)
        if (place := control.start() if control else text.find("\x00")) >= 0:
            line += text.count("\n", 0, place)
            raise InputError(
                f"{path}, line {line}: has the control character {text[place]!r}, so the file is "
                "damaged or binary; save it as plain text"
            )
        yield line, text
        line += int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))
    yield line, ""


def _plain_text(text: str) -> str:
    # Twice, since a Windows line end that is written in text mode becomes \r\r\n.
    for line_end in ("\r\n", "\r\n", "\r"):
        text = text.replace(line_end, "\n") if "\r" in text else text
    if text.isascii():
        return text
    return _ODD_LINE_END.sub("\n", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text)))


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero half of each digit and Latin letter.
    head = data[:_SAMPLE]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def parse_plain_number(word: str) -> float:
    """A number with a decimal point, as any language writes it; ValueError if it is none."""
    try:
        return float(word)
    except ValueError:
        plain = word.strip().lower().translate(_PLAIN_SPELLING)
    if infinite := _INFINITY.fullmatch(plain):
        return float(infinite[1] + "inf")
    bare = _BARE_EXPONENT.fullmatch(plain)
    return float("e".join(bare.groups()) if bare else plain)


def parse_number(word: str) -> float:
    """One number, also with a decimal comma unless that may just as well mark thousands."""
    return parse_plain_number(word if MAYBE_THOUSANDS.fullmatch(word) else word.replace(",", "."))
