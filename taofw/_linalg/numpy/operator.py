"""Operators on SciPy sparse arrays and dense NumPy arrays."""

import functools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from taofw._linalg.operator import Apply, Operator, Restriction, SubsetType
from taofw._linalg.space import Mask, Space, Vector

# A diagonally dominant matrix needs no pivoting, so a symmetric ordering holds and halves the fill.
UNPIVOTED = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
_ROWS_AT_ONCE = 1 << 14
_ENTRIES_AT_ONCE = 1 << 16


def row_sizes(rows: Any) -> Vector:
    """The 1-norms of a CSR array's rows, a few at a time so that no copy of it is made."""
    sums, ones = np.empty(rows.shape[0]), np.ones(rows.shape[1])
    for first in range(0, sums.size, _ROWS_AT_ONCE):
        starts = rows.indptr[first : first + _ROWS_AT_ONCE + 1]
        entries, count = slice(starts[0], starts[-1]), starts.size - 1
        part = np.abs(rows.data[entries]), rows.indices[entries], starts - starts[0]
        sums[first : first + count] = scipy.sparse.csr_array(part, shape=(count, ones.size)) @ ones
    return sums


class _Assembled(Operator):
    has_entries = True

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space)
        self.matrix = matrix

    def multiply(self, v: Vector) -> Vector:
        product: Vector = self.matrix @ v
        return product

    def multiply_transposed(self, v: Vector) -> Vector:
        product: Vector = self.matrix.T @ v
        return product

    def transposed(self) -> Operator:
        return type(self)(self.space, self.matrix.T.tocsr() if self.is_sparse else self.matrix.T)

    def diagonal(self) -> Vector:
        return self._diagonal.copy()

    @functools.cached_property
    def _diagonal(self) -> Vector:
        return np.asarray(self.matrix.diagonal())

    def _restrict(self, free: Mask, subset_type: SubsetType) -> Restriction:
        if subset_type == "mask":
            return super()._restrict(free, subset_type)
        rows = np.flatnonzero(free)
        entries = self.matrix[rows][:, rows] if self.is_sparse else self.matrix[np.ix_(rows, rows)]
        part = type(self)(self.space.resized(rows.size), entries)
        return Restriction(part, free, self.space)


class SparseOperator(_Assembled):
    """A float64 CSR array with sorted indices and no duplicates."""

    is_sparse = True

    def absolute_row_sums(self) -> Vector:
        return row_sizes(self.matrix)

    def local_rows(self) -> Any:
        return self.matrix

    def factor(self) -> Apply | None:
        columns = self.matrix.tocsc()
        columns.eliminate_zeros()
        dominant = np.all(2.001 * np.abs(self.diagonal()) >= self.absolute_row_sums())
        try:
            solve: Apply = scipy.sparse.linalg.splu(
                columns, **(UNPIVOTED if dominant else {})
            ).solve
        except RuntimeError:
            return None
        return solve

    def _combine(self, left: Vector | None, right: Vector | None, shift: Vector) -> Operator:
        matrix, data = self.matrix, self.matrix.data
        if left is None and right is None and self._diagonal_places.size == shift.size:
            shifted = matrix.copy()  # SciPy's sum would find the pattern anew, and drop its zeros.
            shifted.data[self._diagonal_places] += shift
            return SparseOperator(self.space, shifted)
        if left is not None:
            data = data * np.repeat(left, np.diff(matrix.indptr))
        if right is not None:
            data = data * right[matrix.indices]
        scaled = scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        return SparseOperator(self.space, scaled + scipy.sparse.diags_array(shift, format="csr"))

    @functools.cached_property
    def _diagonal_places(self) -> Any:
        """Where the diagonal's entries are in the data, as far as they are stored."""
        starts, columns = self.matrix.indptr, self.matrix.indices
        rows = np.repeat(np.arange(starts.size - 1, dtype=columns.dtype), np.diff(starts))
        return np.flatnonzero(columns == rows)


class DenseOperator(_Assembled):
    """A float64 two-dimensional array."""

    def __init__(self, space: Space, matrix: Any) -> None:
        super().__init__(space, matrix)
        self.dense = matrix

    def absolute_row_sums(self) -> Vector:
        pieces = np.array_split(self.matrix, 1 + self.matrix.size // _ENTRIES_AT_ONCE)
        return np.concatenate([np.abs(rows).sum(axis=1) for rows in pieces])

    def local_rows(self) -> Any:
        return scipy.sparse.csr_array(self.matrix)

    def factor(self) -> Apply | None:
        if not self.matrix.size:
            return np.copy
        # LAPACK reports a zero pivot by its return value, where `lu_factor` would warn.
        factors, pivots, zero_pivot = scipy.linalg.lapack.dgetrf(self.matrix)
        if zero_pivot:
            return None
        return lambda rhs: scipy.linalg.lu_solve((factors, pivots), rhs, check_finite=False)

    def _combine(self, left: Vector | None, right: Vector | None, shift: Vector) -> Operator:
        matrix = self.matrix.copy() if left is None else left[:, None] * self.matrix
        if right is not None:
            matrix *= right
        matrix[np.diag_indices_from(matrix)] += shift
        return DenseOperator(self.space, matrix)
