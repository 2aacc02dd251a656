"""Numbers in rows and columns, as editors, programs and spreadsheets of any locale save them.

A vector's length is known beforehand and a matrix is square, so a number that is taken for a
title, or a title for a number, cannot pass unnoticed.
"""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from taofw._errors import InputError
from taofw._io.files.cells import Row, is_number, strip_comment, tidied, to_numbers
from taofw._io.files.expected import Expected
from taofw._linalg.space import Vector

Line = tuple[int, str]

_PADDING = " \t\f\v,;|\"'[]"
_ANY_SEPARATOR = re.compile(r"[\s,;|\"'\[\]]+")
# No decimal comma lacks a digit on either side, or shares a number with another mark.
_COMMA_THAT_SEPARATES = re.compile(r"(?<!\d),|,(?!\d)|,[^\s,;|\"]*[,.]|\.[^\s,;|\"]*,")
# No integer is written 05 or -0.
_NO_SECOND_COLUMN = re.compile(r",0\d|^\W0,")
# pandas names columns and rows 0, 1, ... by default.
_PANDAS_HEADER = re.compile(r"([,;\t])0(?:\1\d+)*\n0\1")
_NAMES_A_SEPARATOR = re.compile(r"\W*sep=([,;|\t])", re.IGNORECASE)  # Excel's convention.


def read(text: str, path: Path, expected: Expected) -> Vector:
    lines = text.split("\n")
    content = _content(lines)
    titles: list[Line] = []
    for first in content:
        if _is_data(first[1]) and not _PANDAS_HEADER.match(
            "\n".join(lines[first[0] - 1 : first[0] + 1])
        ):
            break
        titles.append(first)
    else:
        if not titles:
            raise InputError(f"{path}: holds no numbers")
        first = titles.pop()  # Reading it as data tells what is wrong with it.
    table = _read_plain(lines[first[0] - 1 :], expected)
    if table is None:
        table = _read_plain(tidied("\n".join(lines[first[0] - 1 :])).split("\n"), expected)
    if table is None:
        table = _read_carefully([first, *content], titles, path, expected)
    note = ""
    if titles:
        note = f"; line {titles[-1][0]}, {titles[-1][1].strip()!r:.40}, was taken for a title"
    elif table.size - 1 == expected.size:
        note = f"; if line {first[0]} is a header, put # before it"
    expected.check_shape(table.shape, f"{path}, from line {first[0]} on", note)
    return table


def _content(lines: list[str]) -> Iterator[Line]:
    for number, line in enumerate(lines, start=1):
        if (bare := strip_comment(line)).strip(_PADDING):
            yield number, bare


def _is_data(line: str) -> bool:
    return all(map(is_number, filter(None, _ANY_SEPARATOR.split(line))))


def _read_plain(lines: list[str], expected: Expected) -> Vector | None:
    """The usual case at NumPy's speed: the expected shape, decimal points and nothing else."""
    try:
        table = np.loadtxt(
            lines, delimiter="," if "," in lines[0] else None, comments=None, ndmin=2
        )
        expected.check_shape(table.shape, "")
    except ValueError:
        return None
    return table if expected.first_unfit(table) is None else None


def _read_carefully(
    lines: list[Line], titles: list[Line], path: Path, expected: Expected
) -> Vector:
    separator = _separator(lines, titles, expected)
    rows = _rectangle([(number, _cells(line, separator)) for number, line in lines], path)
    header = re.split(r"[,;|\t]| +", titles[-1][1].strip(" ")) if titles else []
    if len(header) > 1 and not expected.is_vector and len(rows[0][1]) == len(rows) + 1:
        rows = _without_counter(rows)
    elif expected.is_vector and len(rows[0][1]) == 2 and len(rows) == expected.size != 1:
        rows = _without_counter(rows) if len(header) == 2 else rows
        if len(rows[0][1]) == 2 and separator == ",":
            raise InputError(
                f"{path}, line {lines[0][0]}: {lines[0][1].strip()!r:.40} is two columns or has a "
                "decimal comma; save one column with decimal points, or end each line with ;"
            )
    values = to_numbers(rows, path, commas_are_decimal=separator == ";")
    table = values.reshape(len(rows), -1)
    if (i := expected.first_unfit(table)) is not None:
        raise expected.unfit(values[i], f"{path}, line {rows[i // table.shape[1]][0]}")
    return table


def _separator(lines: list[Line], titles: list[Line], expected: Expected) -> str | None:
    """What stands between cells; None for white space."""
    for _, title in titles:
        if named := _NAMES_A_SEPARATOR.match(title):
            return named[1]
    texts = [line.strip() for _, line in lines]
    for separator in ";|":
        if any(separator in text for text in texts):
            return separator
    unquoted = [re.sub('"[^"]*"', "0", text) for text in texts]
    if any(map(_COMMA_THAT_SEPARATES.search, unquoted)):
        return ","
    if not any("," in text for text in unquoted) or any(len(t.split()) > 1 for t in unquoted):
        return None
    # Each line is now "1,5" or "2": a column with decimal commas, or two columns of integers.
    one_column = (
        expected.size == 1
        or any("," not in text for text in unquoted)
        or (len(texts) == expected.size and any(map(_NO_SECOND_COLUMN.search, unquoted)))
    )
    return None if one_column else ","


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.strip(" []")
    if separator is None or separator.isspace():
        cells = line.split()
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'[] ") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rectangle(rows: list[Row], path: Path) -> list[Row]:
    """The rows without the empty columns at their left, if they are all of one length."""
    margin = min(len(list(itertools.takewhile(lambda cell: not cell, row))) for _, row in rows)
    rows = [(number, row[margin:]) for number, row in rows]
    first, width = rows[0][0], len(rows[0][1])
    for number, row in rows:
        if len(row) != width:
            to_numbers([(number, row)], path, commas_are_decimal=True)
            raise InputError(
                f"{path}, line {number}: has {len(row)} numbers, but line {first} has {width}; "
                "all rows must be equally long"
            )
    return rows


def _without_counter(rows: list[Row]) -> list[Row]:
    """Drop a first column that numbers the rows, as pandas and R write one under a header."""
    counter = [row[0] for _, row in rows]
    counts = (counter == [str(start + i) for i in range(len(rows))] for start in (0, 1))
    return [(number, row[1:]) for number, row in rows] if any(counts) else rows
