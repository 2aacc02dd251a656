"""Matrix Market files, through NumPy's reader of tables.

SciPy's reader would take 1D-3 and 1,5 for 1, and allocate whatever the header declares.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np
import scipy.io
import scipy.sparse

from taofw._errors import InputError
from taofw._io.files.blocks import Block, Line, Text, without_comments
from taofw._io.files.cells import Numbers, Row
from taofw._io.files.expected import Contents, Expected, check_entry_count
from taofw._linalg.space import Vector

_BANNER = re.compile(r"^[ \t\"]*%+ *MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_BETWEEN_CELLS = re.compile(r"[\s;\"]+")
# The format's object, layout, field and symmetry, as far as they describe real numbers.
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


@attrs.frozen
class _Body:
    """The entries of a file, which follow the line `sizes_line` that declares them."""

    text: Text
    sizes_line: int
    layout: str
    symmetry: str
    shape: tuple[int, int]
    count: int
    expected: Expected

    def read(self) -> Any:
        self._check_count()
        values, filled = np.empty(self.count), 0
        indices = np.empty((2 if self.layout == "coordinate" else 0, self.count), np.int32)
        for entries in self._entries(self.text.blocks(self.sizes_line + 1)):
            start, filled = filled, filled + len(entries)
            if filled <= self.count:
                values[start:filled], indices[:, start:filled] = entries[:, -1], entries.T[:-1] - 1
        if filled != self.count:
            raise self._miscount(filled)
        if self.layout == "array":
            return _dense(values, self.shape, self.symmetry)
        stored = scipy.sparse.coo_array((values, tuple(indices)), self.shape)
        return stored if self.symmetry == "general" else _mirrored(stored, self.symmetry, self)

    def place(self, entry: int) -> str:
        line = next(itertools.islice(self.text.lines(self.sizes_line + 1), entry, None))
        return f"{self.text.path}, line {line.number}"

    def _check_count(self) -> None:
        held, edges = 0, list[Block]()
        for block in self.text.blocks(self.sizes_line + 1):
            held, edges[1:] = held + block.count_lines(), [block]
            if held > 2 * self.count and len(edges) > 1:
                raise self._miscount(held, "at least ")
        if held > self.count:  # Perhaps by a line of text.
            list(self._entries(edges))
        if held != self.count:
            raise self._miscount(held)

    def _miscount(self, held: int, qualifier: str = "") -> InputError:
        remedy = "the file is cut short" if held < self.count else "correct the header"
        return InputError(
            f"{self.text.path}, line {self.sizes_line}: declares {self.count:,} entries, but "
            f"{qualifier}{held:,} follow; {remedy}"
        )

    def _entries(self, blocks: Iterable[Block]) -> Iterator[Vector]:
        """For each block, a table with a row for each entry."""
        numbers = Numbers(self.text.path)
        width = 3 if self.layout == "coordinate" else 1
        for block in blocks:
            separator = _separator(block.text, width)
            entries = numbers.quickly(block.text, block.line, separator)
            if entries is None or entries.shape[1] != width:
                rows = [self._entry(line, width) for line in block.lines()]
                entries = numbers.carefully(rows, separator).reshape(-1, width)
            self._check(entries, block)
            yield entries
        numbers.require_clear_commas()

    def _entry(self, line: Line, width: int) -> Row:
        if len(cells := _cells(line, width)) != width:
            needed = "a row, a column and a value" if width == 3 else "one value"
            raise InputError(
                f"{self.text.path}, line {line.number}: must give {needed}, not {cells!s:.60}"
            )
        return line.number, cells

    def _check(self, entries: Vector, block: Block) -> None:
        def place(entry: Any) -> str:
            return f"{self.text.path}, line {list(block.lines())[entry].number}"

        for index, size in zip(entries.T[:-1], self.shape, strict=False):
            if (wrong := ~(index >= 1) | (index != np.floor(index))).any():
                raise InputError(
                    f"{place(wrong.argmax())}: the row and the column must be whole numbers "
                    "within the matrix, counted from 1"
                )
            if (wrong := index > size).any():
                raise InputError(
                    f"{place(wrong.argmax())}: an index lies outside the "
                    f"{self.shape[0]} x {self.shape[1]} matrix"
                )
        if (i := self.expected.first_unfit(entries[:, -1])) is not None:
            raise self.expected.unfit(entries[i, -1], place(i))


def recognizes(text: Text, expected: Expected) -> bool:
    # Without its banner, a file of three entries would pass for a dense 3 x 3 matrix.
    by_name = not expected.is_vector and ".mtx" in map(str.lower, text.path.suffixes)
    return by_name or _BANNER.search(text.head()) is not None


def survey(text: Text, expected: Expected) -> Contents:
    layout, symmetry, banner_line = _read_banner(text)
    sparse = layout == "coordinate"
    sizes, line = _read_sizes(text, banner_line + 1, 3 if sparse else 2)
    (rows, columns), where = sizes[:2], f"{text.path}, line {line}"
    expected.check_shape((rows, columns), where)
    if symmetry != "general" and rows != columns:
        raise InputError(f"{where}: a {symmetry} matrix must be square; declare it general")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = sizes[2] if sparse else rows * columns if symmetry == "general" else triangle
    check_entry_count(count, where)
    body = _Body(text, line, layout, symmetry, (rows, columns), count, expected)
    return Contents(body.shape, body.read)


def _read_banner(text: Text) -> tuple[str, str, int]:
    head, path = text.head(), text.path
    if (banner := _BANNER.search(head)) is None:
        raise InputError(
            f"{path}, line 1: lacks a banner like %%MatrixMarket matrix coordinate real general"
        )
    words = re.findall(r"[\w-]+", without_comments(banner[1]).lower())
    line = 1 + head.count("\n", 0, banner.start())
    for word, allowed in zip([*words, "", "", "", ""], _BANNER_WORDS, strict=False):
        if word not in allowed:
            found = repr(word[:40]) if word else "nothing"
            raise InputError(
                f"{path}, line {line}: the banner has {found}; it needs {' or '.join(allowed)}"
            )
    return words[1], "symmetric" if words[3] == "hermitian" else words[3], line


def _read_sizes(text: Text, first_line: int, count: int) -> tuple[list[int], int]:
    for line in text.lines(first_line):
        cells = _cells(line, count)
        if "".join(cells)[:1].isalpha():  # A title or a comment that lacks its %.
            continue
        if len(cells) != count or not all(cell.isdecimal() and len(cell) < 40 for cell in cells):
            names = "rows, columns and entries" if count == 3 else "rows and columns"
            raise InputError(
                f"{text.path}, line {line.number}: must give the numbers of {names}, "
                f"not {cells!s:.60}"
            )
        return [int(cell) for cell in cells], line.number
    raise InputError(f"{text.path}: ends before the line with the numbers of rows and columns")


def _separator(lines: str, width: int) -> str | None:
    if ";" in lines:
        return ";"
    return "," if width > 1 and " " not in lines and "\t" not in lines else None


def _cells(line: Line, width: int) -> list[str]:
    cells = _BETWEEN_CELLS.split(line.text.strip(' \t\f\v,;"'))
    if len(cells) < width or any(cell.endswith(",") for cell in cells):
        return [part for cell in cells for part in cell.split(",") if part]
    return cells


def _dense(values: Vector, shape: tuple[int, int], symmetry: str) -> Vector:
    """The format lists column after column; of a symmetric matrix, the lower triangle."""
    if symmetry == "general":
        return values.reshape(shape, order="F")
    is_skew = symmetry == "skew-symmetric"
    matrix, start = np.zeros(shape), 0
    for j in range(shape[1]):
        column = values[start : start + shape[0] - j - is_skew]
        matrix[j, j + is_skew :] = -column if is_skew else column
        matrix[j + is_skew :, j], start = column, start + column.size
    return matrix


def _mirrored(stored: Any, symmetry: str, body: _Body) -> Any:
    """The whole matrix, from a file that must not give both an entry and its mirror image."""
    row, column, size = stored.row, stored.col, stored.shape[0]
    below, above = row > column, row < column
    if below.any() and above.any():
        keys = np.maximum(row, column).astype(np.int64) * size + np.minimum(row, column)
        twice = above & np.isin(keys, keys[below])
        if twice.any():
            i = int(twice.argmax())
            raise InputError(
                f"{body.place(i)}: entry ({row[i] + 1}, {column[i] + 1}) and its mirror image are "
                f"both given in a {symmetry} file; keep one triangle, or declare it general"
            )
    off = below | above
    images = stored.data[off] * (-1.0 if symmetry == "skew-symmetric" else 1.0)
    indices = np.concatenate([row, column[off]]), np.concatenate([column, row[off]])
    return scipy.sparse.coo_array((np.concatenate([stored.data, images]), indices), stored.shape)
