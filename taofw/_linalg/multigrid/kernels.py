"""The compiled loops over the rows of a level.

A row's `weight` is the reciprocal of its diagonal entry, or zero if the row takes no part.
Matrices are symmetric, so a row also serves as a column.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from taofw._errors import InputError
from taofw._linalg.kernels.compiled import inlined_kernel, kernel
from taofw._linalg.space import Mask, Vector

Indices = NDArray[np.integer[Any]]
MOST_ENTRIES = 2**31 - 1  # pyamg takes 32-bit indices.


class Rows(NamedTuple):
    """The arrays of a CSR matrix."""

    starts: Indices
    columns: Indices
    values: Vector


def rows_of(matrix: Any) -> Rows:
    """Share a SciPy CSR array's data. Unsigned indices spare numba its test for negative ones."""
    starts, columns = (part.view(f"u{part.itemsize}") for part in (matrix.indptr, matrix.indices))
    return Rows(starts, columns, matrix.data)


def with_short_indices(block: Any) -> Any:
    """pyamg takes only contiguous arrays and 32-bit indices."""
    if block.nnz > MOST_ENTRIES:
        raise InputError(
            f"multigrid takes at most {MOST_ENTRIES} matrix entries on one process, not "
            f"{block.nnz}: use more ranks, or tao_gpcg with another preconditioner"
        )
    columns, starts = (np.ascontiguousarray(a, np.int32) for a in (block.indices, block.indptr))
    values = np.ascontiguousarray(block.data)
    return scipy.sparse.csr_array((values, columns, starts), shape=block.shape)


@inlined_kernel
def row_product(columns: Indices, values: Vector, begin: int, end: int, v: Vector) -> float:
    """From the last entry to the first, so that a backward sweep reads memory in one direction."""
    total, k = 0.0, np.uint64(end)
    while k > begin:
        k -= np.uint64(1)
        total += values[k] * v[columns[k]]
    return total


@kernel
def has_weak_diagonal(matrix: Rows, weight: Vector, share: float) -> bool:
    """Whether the other entries of some row add up, in size, to over `share` of its diagonal."""
    starts, columns, values = matrix
    for i in range(weight.size):
        others = 0.0
        for k in range(starts[i], starts[i + 1]):
            if columns[k] != i:
                others += abs(values[k])
        if others * weight[i] > share:
            return True
    return False


@kernel
def add_product(matrix: Rows, weight: Vector, v: Vector, out: Vector) -> None:
    """out += matrix v, in the rows that take part."""
    starts, columns, values = matrix
    for i in range(out.size):
        if weight[i] != 0.0:
            total = out[i]
            for k in range(starts[i], starts[i + 1]):
                total += values[k] * v[columns[k]]
            out[i] = total


@kernel
def add_transposed_product(matrix: Rows, weight: Vector, v: Vector, out: Vector) -> None:
    """out += matrixᵀ v, from the rows that take part."""
    starts, columns, values = matrix
    for i in range(v.size):
        if weight[i] != 0.0:
            entry = v[i]
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += values[k] * entry


@kernel
def sweep_from_zero(matrix: Rows, weight: Vector, rhs: Vector, x: Vector, residual: Vector) -> None:
    """Write a forward Gauss-Seidel sweep from zero, and its residual, in one pass."""
    starts, columns, values = matrix
    for i in range(x.size):
        residual[i] = rhs[i]
    for i in range(x.size):
        if weight[i] == 0.0:
            x[i] = 0.0
            continue
        change = residual[i] * weight[i]
        x[i] = change
        for k in range(starts[i], starts[i + 1]):
            residual[columns[k]] -= values[k] * change


@inlined_kernel
def sweep_back(matrix: Rows, weight: Vector, rhs: Vector, x: Vector) -> None:
    """Update `x` by a backward Gauss-Seidel sweep."""
    starts, columns, values = matrix
    for i in range(x.size - 1, -1, -1):
        if weight[i] != 0.0:
            x[i] += (rhs[i] - row_product(columns, values, starts[i], starts[i + 1], x)) * weight[i]


@kernel
def projected_sweep(
    matrix: Rows,
    weight: Vector,
    lower: Vector,
    upper: Vector,
    x: Vector,
    gradient: Vector,
    backward: bool,
) -> None:
    """Minimize over each variable in turn. A row is read only if its variable moves."""
    starts, columns, values = matrix
    for turn in range(x.size):
        i = x.size - 1 - turn if backward else turn
        target = x[i] - gradient[i] * weight[i]
        if weight[i] == 0.0 and gradient[i] != 0.0:
            target = -gradient[i] * math.inf  # no curvature: only a bound ends the descent
        target = min(max(target, lower[i]), upper[i])
        change = target - x[i]
        if change != 0.0 and math.isfinite(change):
            x[i] = target
            for k in range(starts[i], starts[i + 1]):
                gradient[columns[k]] += values[k] * change


def columns_in(matrix: Any, rows: Indices) -> Mask:
    """The columns of a SciPy CSR array in which one of `rows` has an entry."""
    marks = np.zeros(matrix.shape[1], dtype=bool)
    _mark_columns(rows_of(matrix), rows, marks)
    return marks


@kernel
def _mark_columns(matrix: Rows, rows: Indices, marks: Mask) -> None:
    starts, columns, _ = matrix
    for i in rows:
        for k in range(starts[i], starts[i + 1]):
            marks[columns[k]] = True
