"""From the cells of a text file to numbers, where a comma may be the decimal mark."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._text import MAYBE_THOUSANDS, UNDECODED, parse_plain_number

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""

_COMMENT = re.compile(
    r"""  (?<!\d\.) \# (?! N/A | NV\b | [A-Z/0]+[!?] ) .*  # but not 1.#INF, #N/A or #DIV/0!
        | ^ [\s"]* (?: % | ``` ) .*
        | (?<!\S) % (?= .* [^\W\d] ) .*                    # but not the 50 % of a spreadsheet
        | (?<!\S) (?: ! | // ) .*
    """,
    re.VERBOSE,
)
_WHOLE_LINE_COMMENT = re.compile(r"^[ \t]*+(?:%.*|#[ #].*)?\n", re.MULTILINE)
_LEADING_PLUS = re.compile(r"(?<!\S)\+(?=\d)")
# Digits in groups of three, with the marks of English, German, French and Swiss usage.
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[.,' ’]\d{3})+(?:[.,]\d+)?")


def strip_comment(line: str) -> str:
    return _COMMENT.sub("", line)


def tidied(text: str) -> str:
    """`text` without the commonest departures from plain numbers, fast enough for large files."""
    text = _WHOLE_LINE_COMMENT.sub("", text).replace("D", "e").replace("d", "e")
    return _LEADING_PLUS.sub("", text) if "+" in text else text


def to_numbers(rows: Sequence[Row], path: Path, *, commas_are_decimal: bool) -> Vector:
    """All cells in one array. Unless the caller knows what commas are, the cells must show it."""
    cells = [(line, cell) for line, row in rows for cell in row]
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    values = np.array([_number(cell, line, path) for line, cell in cells])
    if with_comma:
        line, example = with_comma[0]
        for other_line, cell in cells:
            if "." in cell:
                raise InputError(
                    f"{path}, line {other_line}: {cell!r} has a point, but {example!r} in line "
                    f"{line} a comma; use one decimal mark, and none for thousands"
                )
        if not commas_are_decimal and all(MAYBE_THOUSANDS.fullmatch(c) for _, c in with_comma):
            raise InputError(
                f"{path}, line {line}: the comma in {example!r} may mark decimals or thousands; "
                "write decimal points, and no mark for thousands"
            )
    return values


def is_number(cell: str) -> bool:
    try:
        parse_plain_number(cell.replace(",", "."))
    except ValueError:
        return False
    return True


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
