"""The diagonal of a sparse matrix's inverse, at about the cost of its factorization.

The entries of the inverse within the pattern of the factor depend only on each other (Takahashi,
Fagan and Chin 1973; Erisman and Tinney 1975).
"""

from typing import Any

import numba
import numpy as np

from taofw.plugin import Vector


def inverse_diagonal(factors: Any) -> Vector:
    """From SuperLU's factors of a symmetric matrix, made without pivoting."""
    lower, pivots = factors.L.tocsr(), factors.U.diagonal()
    starts, rows, values = _closed_columns(lower.indptr, lower.indices, lower.data)
    diagonal: Vector = _takahashi(starts, rows, values, pivots)[factors.perm_c]
    return diagonal


@numba.njit  # type: ignore[untyped-decorator]
def _closed_columns(starts: Any, columns: Any, values: Any) -> tuple[Any, Any, Any]:
    """L's columns below the diagonal, with the zeros that SuperLU drops but the recurrence needs.

    A row's entries are the paths that lead from its stored ones up the elimination tree.
    """
    size = starts.size - 1
    parents, ends = np.full(size, -1), np.zeros(size + 1, np.int64)
    rows, entries, free = np.empty(0, np.int32), np.empty(0), ends
    for filling in (False, True):
        seen = np.full(size, -1)
        for row in range(size):
            seen[row] = row
            for k in range(starts[row], starts[row + 1]):
                column = columns[k]
                while seen[column] != row:
                    seen[column] = row
                    if filling:
                        rows[free[column]] = row
                        free[column] += 1
                    else:
                        ends[column + 1] += 1
                    if parents[column] < 0:
                        parents[column] = row
                    column = parents[column]
                if filling and columns[k] != row:
                    entries[free[columns[k]] - 1] = values[k]
        if not filling:
            for column in range(size):
                ends[column + 1] += ends[column]
            rows, entries, free = np.empty(ends[-1], np.int32), np.zeros(ends[-1]), ends.copy()
    return ends, rows, entries


@numba.njit  # type: ignore[untyped-decorator]
def _takahashi(starts: Any, rows: Any, values: Any, pivots: Any) -> Any:
    """Overwrites L with the inverse, from the last column to the first."""
    size = pivots.size
    diagonal, column, sums = np.empty(size), np.zeros(size), np.zeros(size)
    for j in range(size - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for a in range(first, end):
            column[rows[a]], sums[rows[a]] = values[a], 0.0
        for a in range(first, end):
            k, total = rows[a], values[a] * diagonal[rows[a]]
            for b in range(starts[k], starts[k + 1]):
                total += values[b] * column[rows[b]]
                sums[rows[b]] += values[b] * values[a]
            sums[k] += total
        diagonal[j] = 1 / pivots[j]
        for a in range(first, end):
            diagonal[j] += values[a] * sums[rows[a]]
            values[a], column[rows[a]] = -sums[rows[a]], 0.0
    return diagonal
