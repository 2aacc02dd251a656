"""Numbers in rows and columns, as editors, programs and spreadsheets of any locale save them.

A first pass only counts, so that a wrong shape is refused before any number is converted.
"""

import functools
import math
import re
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._io.files.blocks import PADDING, Block, Text
from taofw._io.files.cells import Numbers
from taofw._io.files.expected import MAX_ENTRIES, Contents, Expected, check_entry_count
from taofw._io.files.layout import Layout, cells_of, find_layout, with_shape
from taofw._linalg.space import Vector

_ALWAYS_COUNTED = 1 << 23  # Characters, for an exact message: a second's work at the very worst.


@attrs.frozen
class _Extent:
    """The size of a table without its labels; a lower bound, if it `is_cut` short as too large."""

    rows: int
    columns: int
    is_cut: bool
    edges: list[Block]
    """The first and the last block, where a stray line of text is most likely."""


def survey(text: Text, expected: Expected) -> Contents:
    seen = find_layout(text.lines(), text.path, expected)
    extent = _measure(text, seen, expected)
    shape = extent.rows, extent.columns
    layout = seen if extent.is_cut else with_shape(seen, shape, text.path, expected)
    rows = extent.rows - (len(layout.titles) - len(seen.titles))
    columns = extent.columns - (layout.labels - seen.labels)
    table = _Table(text, layout, (rows, columns), expected)
    try:
        expected.check_shape(table.shape, table.where, table.note(), at_least=extent.is_cut)
    except InputError:
        list(table.values(block for block in extent.edges if not block.is_part))
        raise
    check_entry_count(rows * columns, text.path)
    return Contents(table.shape, table.read)


def _measure(text: Text, layout: Layout, expected: Expected) -> _Extent:
    first = layout.rows[0].number
    most_columns = (expected.size or math.isqrt(MAX_ENTRIES)) + 1
    rows, columns, characters = 0, -layout.margin - layout.labels, 0
    edges: list[Block] = []
    for block in text.blocks(first):
        if block.line == first:
            columns += _count_cells(block.text[: block.text.index("\n")], layout.separator)
        count = block.count_lines()
        rows, characters = rows + count, characters + len(block.text)
        edges[1:] = [block] if count else edges[1:]
        most_rows = columns if expected.size is None else expected.size if columns <= 2 else 1
        if characters > _ALWAYS_COUNTED and (rows > most_rows + 1 or columns > most_columns):
            return _Extent(rows, columns, True, edges[:1])
    return _Extent(rows, columns, False, edges)


def _count_cells(line: str, separator: str | None) -> int:
    if separator is None or '"' in line:
        is_bare = separator is None and not any(mark in line for mark in "\"'[]")
        return len(line.split() if is_bare else cells_of(line, separator))
    return line.rstrip(PADDING).count(separator) + 1 if line.strip(PADDING) else 0


@attrs.frozen
class _Table:
    """A table whose layout and shape are known."""

    text: Text
    layout: Layout
    shape: tuple[int, int]
    expected: Expected

    @property
    def where(self) -> str:
        return f"{self.text.path}, from line {self.layout.rows[0].number} on"

    def note(self) -> str:
        """What may explain a wrong shape."""
        (rows, columns), layout, notes = self.shape, self.layout, []
        if layout.labels:
            notes.append(f"the column of {layout.first_column()[0]!r:.40} was taken for labels")
        if rows - 1 == (self.expected.size or columns) or rows * columns - 1 == self.expected.size:
            first = layout.rows[0].number
            notes.append(f"if line {first} is a header, or the last a total, put # before it")
        elif layout.titles:
            number, title, _ = layout.titles[-1]
            notes.append(f"line {number}, {title.strip()!r:.40}, was taken for a title")
        return "".join(f"; {note}" for note in notes)

    def read(self) -> Vector:
        table, filled = np.empty(math.prod(self.shape)), 0
        for values in self.values(self.text.blocks(self.layout.rows[0].number)):
            start, filled = filled, filled + values.size
            if filled <= table.size:
                table[start:filled] = values.ravel()
        if filled != table.size:
            raise InputError(f"{self.text.path}: changed while it was read; try again")
        return table.reshape(self.shape)

    def values(self, blocks: Iterable[Block]) -> Iterator[Vector]:
        numbers, in_line = Numbers(self.text.path), 0
        for block in blocks:
            values = self._quickly(block, numbers)
            if values is None or self.expected.first_unfit(values) is not None:
                values = self._carefully(block, numbers)
            in_line = values.size + (0 if block.starts_line else in_line)
            if block.is_part and block.ends_line and in_line not in (0, self.shape[1]):
                raise self._ragged(block.line, in_line)
            yield values
        numbers.require_clear_commas()

    def _quickly(self, block: Block, numbers: Numbers) -> Vector | None:
        layout, text = self.layout, block.text
        if block.starts_line and (layout.margin or layout.labels):
            lead = _leading_cells(layout.separator, layout.margin, layout.labels)
            text, count = lead.subn("\n", f"\n{text}")
            text = text[1:]
            if count != block.count_lines():
                return None
        values = numbers.quickly(text, block.line, layout.separator)
        if values is None or block.is_part:
            return values
        return values if values.shape == (block.count_lines(), self.shape[1]) else None

    def _carefully(self, block: Block, numbers: Numbers) -> Vector:
        layout, rows = self.layout, []
        for number, line, _ in block.lines():
            cells = cells_of(line, layout.separator)
            if block.starts_line and not any(cells[: layout.margin]):
                cells = cells[layout.margin + layout.labels :] or [""]
            rows.append((number, cells))
            if not block.is_part and len(cells) != self.shape[1]:
                numbers.carefully(rows, layout.separator)
                raise self._ragged(number, len(cells))
        values = numbers.carefully(rows, layout.separator)
        if (i := self.expected.first_unfit(values)) is not None:
            number = rows[i // len(rows[0][1])][0]
            raise self.expected.unfit(values[i], f"{self.text.path}, line {number}")
        return values

    def _ragged(self, line: int, count: int) -> InputError:
        return InputError(
            f"{self.text.path}, line {line}: has {count} numbers, but line "
            f"{self.layout.rows[0].number} has {self.shape[1]}; all rows must be equally long"
        )


@functools.cache
def _leading_cells(separator: str | None, margin: int, labels: int) -> re.Pattern[str]:
    """Matches a line end, and the margin and the labels after it."""
    if separator is None:
        empty, label = r'""[ \t]++', r'(?:(?:"[^"\n]*+")++|[^\s"]++)[ \t]++'
        return re.compile(r"\n[ \t]*+" + empty * margin + label * labels)
    mark = re.escape(separator)
    label = rf'(?:[^"\n{mark}]*+|(?:"[^"\n]*+")++){mark}'
    return re.compile(r"\n" + f" *+{mark}" * margin + label * labels)
