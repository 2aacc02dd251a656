"""From the cells of a text file to numbers, where a comma may be the decimal mark."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._text import MAYBE_THOUSANDS, UNDECODED, parse_plain_number

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

# Digits in groups of three, with the marks of English, German, French and Swiss usage.
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[.,' ’]\d{3})+(?:[.,]\d+)?")
_WITH_POINT = re.compile(r"(?<![\w+-])[\w+-]*+\.[\w+-]*")
_WITH_COMMA = re.compile(r"(?<![\w+-])[\w+-]*+,[\w+-]*")
# Fortran's exponents, the Unicode minus, and the brackets of a printed array.
_PLAIN_FORMS = {"D": "e", "d": "e", "\u2212": "-", "[": " ", "]": " "}


@attrs.define
class Numbers:
    """Converts the cells of one file, and holds all of them to one decimal mark."""

    path: Path
    _commas_are_decimal: bool = False
    _point: tuple[int, str] | None = None
    _comma: tuple[int, str] | None = None

    def quickly(self, text: str, line: int, separator: str | None) -> Vector | None:
        """The table in `text` by NumPy's reader, or None if that needs `carefully`."""
        for odd, plain in _PLAIN_FORMS.items():
            text = text.replace(odd, plain) if odd in text else text
        if separator and (empty := len(text) - len(text[:-1].rstrip(separator)) - 1) > 0:
            text = text.replace(separator * empty + "\n", "\n")  # Empty columns at the right.
        decimal = text.replace(",", ".") if separator != "," and "," in text else text
        try:
            table = _load(decimal, separator)
        except ValueError:
            return None
        self._note_marks(text, line, separator)
        return table

    def carefully(self, rows: Sequence[Row], separator: str | None) -> Vector:
        """All cells in one array, in any spelling that we know; or the first cell's fault."""
        values = np.array([_number(cell, line, self.path) for line, row in rows for cell in row])
        for line, row in rows:
            self._note_marks(" ".join(row), line, None if separator == "," else separator)
        return values

    def require_clear_commas(self) -> None:
        """Once all cells are seen: some comma must have shown that it marks decimals."""
        if self._comma and not self._commas_are_decimal:
            raise InputError(
                f"{self.path}, line {self._comma[0]}: the comma in {self._comma[1]!r} may mark "
                "decimals or thousands; write decimal points, and no mark for thousands"
            )

    def _note_marks(self, text: str, line: int, separator: str | None) -> None:
        """Take note of the decimal marks in `text`, which holds only numbers."""
        if self._point is None and "." in text:
            self._point = _first(_WITH_POINT, text, line)
        if separator != "," and "," in text and not self._commas_are_decimal:
            self._comma = self._comma or _first(_WITH_COMMA, text, line)
            self._commas_are_decimal = separator == ";" or not all(
                MAYBE_THOUSANDS.fullmatch(cell[0]) for cell in _WITH_COMMA.finditer(text)
            )
        if self._point and self._comma:
            raise InputError(
                f"{self.path}, line {self._point[0]}: {self._point[1]!r} has a point, but "
                f"{self._comma[1]!r} in line {self._comma[0]} a comma; "
                "use one decimal mark, and none for thousands"
            )


def is_number(cell: str) -> bool:
    try:
        parse_plain_number(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _load(text: str, separator: str | None) -> Vector:
    """A bare column goes as one row, since NumPy pays for each string that it is handed."""
    if not text.strip():
        raise ValueError("no numbers")
    if not any(mark in text for mark in ' \t,;|"'):
        with contextlib.suppress(ValueError):  # Perhaps only for a blank line.
            row = text[:-1].replace("\n", ",")
            return np.loadtxt([row], delimiter=",", comments=None, ndmin=1).reshape(-1, 1)
    lines = text.split("\n")
    return np.loadtxt(lines, delimiter=separator, comments=None, quotechar='"', ndmin=2)


def _first(cell: re.Pattern[str], text: str, line: int) -> tuple[int, str] | None:
    found = cell.search(text)
    return (line + text.count("\n", 0, found.start()), found[0]) if found else None


def _number(cell: str, line: int, path: Path) -> float:
    try:
        return parse_plain_number(cell.replace(",", "."))
    except ValueError:
        pass
    if not cell:
        cause = "a cell is empty; every entry needs a number"
    elif UNDECODED in cell:
        cause = f"{cell!r:.40} has a character that is not UTF-8; save the file as UTF-8"
    elif _GROUPED.fullmatch(cell):
        cause = f"{cell!r:.40} has a mark for thousands; save the numbers without one"
    else:
        cause = (
            f"{cell!r:.40} is not a number; write numbers such as -1.5e-3, and # before a remark"
        )
    raise InputError(f"{path}, line {line}: {cause}")
