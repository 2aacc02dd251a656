"""Matrix Market files. SciPy reads them, once they are clean and their header is known to be true.

SciPy alone would read 1D-3 and 1,5 as 1, and allocate whatever the header declares.
"""

import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import scipy.io
import scipy.sparse

from taofw._errors import InputError
from taofw._io.files.cells import Row, strip_comment, tidied, to_numbers
from taofw._io.files.expected import Expected, check_entry_count

_BANNER = re.compile(r"^[ \t\"]*%+ *MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
_BANNER_WITHIN = 1 << 16  # Characters: room for any title, without a search of the whole file.
_LINE = re.compile(r"^.+", re.MULTILINE)
_BETWEEN_CELLS = re.compile(r"[\s;\"]+")
# The spellings that SciPy reads rightly; nine digits fit a 32-bit index.
_INDEX = r"[1-9][0-9]{0,8}+[ \t]++"
_VALUE = r"-?[0-9]++(?:\.[0-9]*+)?(?:[eE][+-]?[0-9]{1,3})?[ \t]*+\n"
_CLEAN_BODY = {
    "coordinate": re.compile(rf"(?:[ \t]*+{_INDEX}{_INDEX}{_VALUE})*+"),
    "array": re.compile(rf"(?:[ \t]*+{_VALUE})*+"),
}
# The format's object, layout, field and symmetry, as far as they describe real numbers.
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


@attrs.frozen
class _Body:
    """The entries of a file, which begin at the character `start` of its text."""

    path: Path
    text: str
    start: int

    def rows(self, width: int) -> Iterator[Row]:
        return ((number, cells) for number, cells, _ in _rows(self.text, self.start, width))

    def place(self, entry: int) -> str:
        number, _ = next(itertools.islice(self.rows(1), entry, None))
        return f"{self.path}, line {number}"


def recognizes(text: str, path: Path, expected: Expected) -> bool:
    # Without its banner, a file of three entries would pass for a dense 3 x 3 matrix.
    by_name = not expected.is_vector and ".mtx" in (suffix.lower() for suffix in path.suffixes)
    return by_name or _BANNER.search(text, 0, _BANNER_WITHIN) is not None


def read(text: str, path: Path, expected: Expected) -> Any:
    layout, symmetry, end = _read_banner(text, path)
    sparse = layout == "coordinate"
    sizes, where, body = _read_sizes(text, end, path, 3 if sparse else 2)
    rows, columns = sizes[:2]
    expected.check_shape((rows, columns), where)
    if symmetry != "general" and rows != columns:
        raise InputError(f"{where}: a {symmetry} matrix must be square; declare it general")
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = sizes[2] if sparse else rows * columns if symmetry == "general" else triangle
    check_entry_count(count, where)
    entries = text[body.start :].rstrip() + "\n"
    if entries.count("\n") >= count:
        entries = _cleaned(entries, body, layout)
    if (held := entries.lstrip().count("\n")) != count:
        remedy = "the file is cut short" if held < count else "correct the header"
        raise InputError(f"{where}: declares {count:,} entries, but {held:,} follow; {remedy}")
    if not sparse:
        values = _scipy_reads("array real general", (count, 1), entries) if count else np.empty(0)
        _check_values(values, body, expected)
        return _scipy_reads(f"array real {symmetry}", sizes, entries) if count else np.zeros((1, 1))
    try:
        stored = scipy.sparse.coo_array(_scipy_reads("coordinate real general", sizes, entries))
    except ValueError as error:
        if (line := re.match(r"Line (\d+)", str(error))) is None:
            raise InputError(f"{path}: {error}") from None
        raise InputError(
            f"{body.place(int(line[1]) - 3)}: an index lies outside the {rows} x {columns} matrix"
        ) from None
    _check_values(stored.data, body, expected)
    return stored if symmetry == "general" else _mirrored(stored, symmetry, body)


def _read_banner(text: str, path: Path) -> tuple[str, str, int]:
    banner = _BANNER.search(text, 0, _BANNER_WITHIN)
    if banner is None:
        raise InputError(
            f"{path}, line 1: lacks a banner like %%MatrixMarket matrix coordinate real general"
        )
    words = re.findall(r"[\w-]+", strip_comment(banner[1]).lower())
    line = 1 + text.count("\n", 0, banner.start())
    for word, allowed in zip([*words, "", "", "", ""], _BANNER_WORDS, strict=False):
        if word not in allowed:
            found = repr(word[:40]) if word else "nothing"
            raise InputError(
                f"{path}, line {line}: the banner has {found}; it needs {' or '.join(allowed)}"
            )
    return words[1], "symmetric" if words[3] == "hermitian" else words[3], banner.end()


def _read_sizes(text: str, start: int, path: Path, count: int) -> tuple[list[int], str, _Body]:
    for number, cells, end in _rows(text, start, count):
        if cells[0][0].isalpha():  # A title or a comment that lacks its %.
            continue
        where = f"{path}, line {number}"
        if len(cells) != count or not all(cell.isdecimal() and len(cell) < 40 for cell in cells):
            names = "rows, columns and entries" if count == 3 else "rows and columns"
            raise InputError(f"{where}: must give the numbers of {names}, not {cells!s:.60}")
        return [int(cell) for cell in cells], where, _Body(path, text, end + 1)
    raise InputError(f"{path}: ends before the line with the numbers of rows and columns")


def _rows(text: str, start: int, width: int) -> Iterator[tuple[int, list[str], int]]:
    """From `start` on, each line that has cells: its number, its cells and where it ends."""
    number, seen = 1, 0
    for line in _LINE.finditer(text, start):
        number, seen = number + text.count("\n", seen, line.start()), line.start()
        if bare := strip_comment(line[0]).strip(' \t\f\v,;"'):
            cells = _BETWEEN_CELLS.split(bare)
            if len(cells) < width or any(cell.endswith(",") for cell in cells):
                cells = [part for cell in cells for part in cell.split(",") if part]
            yield number, cells, line.end()


def _cleaned(entries: str, body: _Body, layout: str) -> str:
    """One entry a line, spelt as SciPy reads it rightly."""
    if _CLEAN_BODY[layout].fullmatch(entries):
        return entries
    if _CLEAN_BODY[layout].fullmatch(tidy := tidied(entries)):
        return tidy
    width = 3 if layout == "coordinate" else 1
    rows = list(body.rows(width))
    for number, cells in rows:
        if len(cells) != width:
            needed = "a row, a column and a value" if width == 3 else "one value"
            raise InputError(f"{body.path}, line {number}: must give {needed}, not {cells!s:.60}")
    numbers = to_numbers(rows, body.path, commas_are_decimal=";" in tidy).reshape(-1, width)
    indices, values = numbers[:, :-1], numbers[:, -1].tolist()
    sound = ((indices >= 1) & (indices < 2**31) & (indices == np.floor(indices))).all(axis=1)
    if not sound.all():
        raise InputError(
            f"{body.place(int(sound.argmin()))}: the row and the column must be whole numbers "
            "within the matrix, counted from 1"
        )
    pairs = zip(indices.astype(np.int64).tolist(), values, strict=True)
    return "".join(" ".join(map(repr, (*index, value))) + "\n" for index, value in pairs)


def _scipy_reads(kind: str, sizes: Any, entries: str) -> Any:
    header = f"%%MatrixMarket matrix {kind}\n{' '.join(map(str, sizes))}\n"
    with warnings.catch_warnings():  # Of a change in the sparse type, to which we are indifferent.
        warnings.simplefilter("ignore", DeprecationWarning)
        return scipy.io.mmread(io.BytesIO((header + entries).encode()))


def _check_values(values: Any, body: _Body, expected: Expected) -> None:
    if (i := expected.first_unfit(values)) is not None:
        raise expected.unfit(values.flat[i], body.place(i))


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
