"""Rows of text in aligned columns."""

from collections.abc import Collection, Sequence


def table_lines(rows: Sequence[Sequence[str]], numeric: Collection[int] = ()) -> list[str]:
    """The `numeric` columns are aligned on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(widths[i]) if i in numeric else cell.ljust(widths[i])
            for i, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]
