"""Where the numbers of a table stand: below which titles, right of which labels, between what.

A vector's length is known beforehand and a matrix is square, so a number that is taken for a
title or a label, or one of these for a number, cannot pass unnoticed.
"""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

import attrs

from taofw._errors import InputError
from taofw._io.files.blocks import PADDING, Line
from taofw._io.files.cells import is_number
from taofw._io.files.expected import Expected

# The lines that are studied: so many rows or characters show any habit, in a few milliseconds.
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 1000, 1 << 17
_FEWEST_ROWS = 4  # However long they are: a title, a header, and two rows to compare.
_MOST_LINES, _MOST_CHARACTERS = 100_000, 1 << 23  # A file with no number by then is no table.

_ANY_SEPARATOR = re.compile(r"[\s,;|\"'\[\]]+")
_QUOTED = re.compile(r'"[^"]*"')
_SPACED_CELL = re.compile(r'(?:"[^"]*")+|\S+')
# No decimal comma lacks a digit on either side, or shares a number with another mark.
_COMMA_THAT_SEPARATES = re.compile(r"(?<!\d),|,(?!\d)|,[^\s,;|\"]*[,.]|\.[^\s,;|\"]*,")
# No integer is written 05 or -0.
_NO_SECOND_COLUMN = re.compile(r",0\d|^\W0,")
_NAMES_A_SEPARATOR = re.compile(r"\W*sep=([,;|\t])", re.IGNORECASE)  # Excel's convention.
# A word, a date or a time; not a sign or a currency symbol that stands apart from its number.
_LIKE_A_LABEL = re.compile(r"[^\W\d]|\d[-/:]\d|\d\.\d\d?\.\d|\ufffd")
_MISSING = re.compile(r"#?N/?[AV]|null|none", re.IGNORECASE)
# As R writes row names, even if they are numbers.
_ONLY_FIRST_IS_QUOTED = re.compile(r'\s*"[^"]*"[\s,;|]+[^"\d]*+\d[^"]*+')
_LABEL_OR_DECIMAL = re.compile(r'[^"\t,]+ \d+,\d+')
_DECIMAL_OR_PAIR = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


@attrs.frozen
class Layout:
    """How a table is written, as its first lines show."""

    titles: list[Line]
    rows: list[Line]
    """The first rows of the table."""
    separator: str | None
    """What stands between cells; None for white space."""
    margin: int = 0
    """The number of empty columns at the left."""
    labels: int = 0
    """The number of columns of row labels after those."""

    def cells(self, line: Line) -> list[str]:
        return cells_of(line.text, self.separator)[self.margin :]

    def header(self) -> list[str]:
        return self.cells(self.titles[-1]) if self.titles else []

    def first_column(self) -> list[str]:
        return ["".join(self.cells(row)[:1]) for row in self.rows]


def find_layout(lines: Iterable[Line], path: Path, expected: Expected) -> Layout:
    """The layout as far as it shows without the table's shape; `with_shape` does the rest."""
    sample = _sample(lines)
    if not sample:
        raise InputError(f"{path}: holds no numbers")
    layout = _under_marked_header(sample) or _without_header(sample, path, expected)
    table = [cells_of(row.text, layout.separator) for row in layout.rows]
    margin = min(map(_empty_at_left, table))
    layout = attrs.evolve(layout, margin=margin)
    table = [row[margin:] for row in table]
    names = layout.header()[1:]
    is_marked = all(_ONLY_FIRST_IS_QUOTED.fullmatch(row.text) for row in layout.rows) or (
        len(names) > 1 and not expected.is_vector and names[: len(table)] == layout.first_column()
    )
    labels = max(layout.labels, is_marked, _columns_of_words(table))
    return attrs.evolve(layout, labels=min(labels, len(table[0]) - 1))


def with_shape(layout: Layout, shape: tuple[int, int], path: Path, expected: Expected) -> Layout:
    """`layout`, now that the numbers are known to have `shape`, which may be one line too large."""
    (rows, columns), first = shape, layout.rows[0]
    if layout.labels:
        if expected.is_vector:
            return layout
        names = layout.cells(first)[layout.labels :]
        lacks_header = len(layout.header()) < columns
        if lacks_header and rows == columns + 1 > 2 and names[0] == "0" and _counts(names):
            return attrs.evolve(layout, titles=[*layout.titles, first], rows=layout.rows[1:])
        _require_same_order(layout, path)
        return layout
    if columns != (2 if expected.is_vector else rows + 1) or rows != (expected.size or rows):
        return layout
    maybe_decimal = layout.separator == "," and all(
        _DECIMAL_OR_PAIR.fullmatch(row.text.strip(PADDING)) for row in layout.rows
    )
    has_header = len(layout.header()) in (columns, columns - (not maybe_decimal))
    if has_header and expected.size != 1 and _counts(layout.first_column()):
        return attrs.evolve(layout, labels=1)
    if 2 * sum(map(is_number, layout.header())) > columns:  # Rather a row with a slip in it.
        return layout
    where = f"{path}, line {first.number}"
    if maybe_decimal and not has_header:
        raise InputError(
            f"{where}: {first.text.strip()!r:.40} is two columns or has a decimal comma; "
            "save one column with decimal points, or end each line with ;"
        )
    if rows == 1 or any(len(layout.cells(row)) != columns for row in layout.rows if row.is_whole):
        return layout
    rule = "a vector must be one row or one column"
    raise InputError(
        f"{where}: holds {rows} x {columns} numbers, but "
        f"{rule if expected.is_vector else 'the matrix must be square'}; the first column, "
        f"{', '.join(layout.first_column()[:3]):.40}, could be row labels or data: if labels, "
        'delete it, or give it the header "" as pandas and R do'
    )


def cells_of(line: str, separator: str | None) -> list[str]:
    line = line.strip(" []\n")
    if separator is None:
        cells = _SPACED_CELL.findall(line) if '"' in line else line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # A quotation mark is not closed.
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'[] ") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _sample(lines: Iterable[Line]) -> list[Line]:
    sample, rows, characters = [], 0, 0
    for line in itertools.islice(lines, _MOST_LINES):
        sample.append(line)
        rows, characters = rows + _ends_in_number(line), characters + len(line.text)
        if rows >= _SAMPLE_ROWS or (rows >= _FEWEST_ROWS and characters > _SAMPLE_CHARACTERS):
            break
        if characters > _MOST_CHARACTERS:
            break
    return sample


def _under_marked_header(sample: list[Line]) -> Layout | None:
    """pandas and R leave the header's cell above the row labels empty, or leave it out."""
    for i, (header, row) in enumerate(itertools.pairwise(sample), start=1):
        for separator in (";", "\t", "|", ",", None) if _ends_in_number(row) else ():
            names, cells = cells_of(header.text, separator), cells_of(row.text, separator)
            unnamed = _empty_at_left(names) - _empty_at_left(cells)
            fits = len(names) == len(cells) or not (header.is_whole and row.is_whole)
            by_pandas = separator is None and names[:1] == ["0"] and _counts(names)
            by_r = header.text.endswith('"') and _ONLY_FIRST_IS_QUOTED.fullmatch(row.text)
            is_short = len(names) == len(cells) - 1 and (by_pandas or by_r)
            if ((unnamed > 0 and fits) or is_short) and is_number(cells[-1]):
                return Layout(sample[:i], sample[i:], separator, labels=max(unnamed, 1))
        if _is_all_numbers(header):
            break
    return None


def _without_header(sample: list[Line], path: Path, expected: Expected) -> Layout:
    """The table starts with the first line of numbers, or else with the first labelled one."""
    candidates = [line for line in sample if _ends_in_number(line)]
    plain = [line for line in candidates if _is_all_numbers(line)]
    if not candidates or (plain and (2 * len(plain) >= len(candidates) or plain[-1] == sample[-1])):
        # Without any number, reading the last line as data tells what is wrong with it.
        start = sample.index(plain[0]) if plain else len(sample) - 1
        titles, rows = sample[:start], sample[start:]
        return Layout(titles, rows, _named_separator(titles) or _separator(rows, expected))
    typical = candidates[len(candidates) // 2 :]  # Titles too may end in a number.
    separator = _separator_after_labels(typical, sample[: sample.index(candidates[0])], path)
    width = statistics.mode(len(cells_of(row.text, separator)) for row in reversed(candidates))
    fitting = (c for c in candidates if not c.is_whole or len(cells_of(c.text, separator)) == width)
    start = sample.index(min([next(fitting), *plain[:1]]))
    return Layout(sample[:start], sample[start:], separator)


def _named_separator(titles: list[Line]) -> str | None:
    named = (_NAMES_A_SEPARATOR.match(title.text) for title in titles)
    return next((found[1] for found in named if found and found[1] != "\t"), None)


def _separator(rows: list[Line], expected: Expected | None) -> str | None:
    """What stands between cells. Rows that have labels come without `expected`."""
    texts = [_QUOTED.sub("0", row.text.strip()) for row in rows]
    for separator in ";|":
        if any(separator in text for text in texts):
            return separator
    if not any("," in text for text in texts):
        return None
    if any(map(_COMMA_THAT_SEPARATES.search, texts)):
        return ","
    if any(len(text.split()) > 1 for text in texts):
        return None
    # Each line is now "1,5" or "2": a column with decimal commas, or two columns of integers.
    one_column = expected is not None and (
        expected.size == 1
        or any("," not in text for text in texts)
        or (expected.is_vector and len(texts) > 1 and any(map(_NO_SECOND_COLUMN.search, texts)))
    )
    return None if one_column else ","


def _separator_after_labels(rows: list[Line], titles: list[Line], path: Path) -> str | None:
    """A label may hold spaces, and any mark but the separator."""
    if named := _named_separator(titles):
        return named
    for separator in "\t;,":
        table = [cells_of(row.text, separator) for row in rows]
        if separator == "," and all(_LABEL_OR_DECIMAL.fullmatch(r.text.strip()) for r in rows):
            if titles and "," in titles[-1].text:
                return ","
            raise InputError(
                f"{path}, line {rows[0].number}: in {rows[0].text.strip()!r:.40} the comma may "
                "end the label or mark decimals; put the labels in quotation marks"
            )
        is_plain = all(len(row) > 1 and is_number(row[-1]) for row in table)
        if is_plain and (separator != "," or _separator(rows, None)):
            return separator
    return _separator(rows, None)


def _columns_of_words(table: list[list[str]]) -> int:
    """How many columns lie up to the last one, but for the very last, that holds labels."""
    first = table[0]
    suspects = [j for j, cell in enumerate(first[:-1]) if j == 0 or not is_number(cell)]
    for j in reversed(suspects):
        words = sum(_is_label(row[j]) for row in table if j < len(row))
        # Some labels may be numbers; but a column of numbers with a slip in it is no labels.
        if words == len(table) or (j == 0 and 2 * words > len(table)):
            return j + 1
    return 0


def _require_same_order(layout: Layout, path: Path) -> None:
    labels = layout.first_column()
    names = layout.header()[-len(labels) :]
    if names != labels and sorted(names) == sorted(labels):
        raise InputError(
            f"{path}, line {layout.titles[-1].number}: names the columns in another order than "
            "the rows have; sort both alike"
        )


def _is_label(cell: str) -> bool:
    return bool(_LIKE_A_LABEL.search(cell)) and not (is_number(cell) or _MISSING.fullmatch(cell))


def _counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, ... as pandas numbers things, or 1, 2, ... as R does."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def _empty_at_left(cells: list[str]) -> int:
    return next((j for j, cell in enumerate(cells) if cell), 0)


def _ends_in_number(line: Line) -> bool:
    return is_number(_ANY_SEPARATOR.split(line.text.rstrip(PADDING)[::-1], maxsplit=1)[0][::-1])


def _is_all_numbers(line: Line) -> bool:
    return all(map(is_number, filter(None, _ANY_SEPARATOR.split(line.text))))
