"""Matrices made from others: sums, magnitudes, the KKT matrix, and entries from products."""

from typing import Any

import numpy as np

from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap, sketch
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import Vector


class Magnitudes:
    """|A|, for products with vectors that are not negative. Without entries, it is estimated."""

    def __init__(self, backend: Backend, matrix: Operator) -> None:
        self._matrix, self._absolute = matrix, None
        self.least = 0.0
        """Of the entries that this rank stores."""
        if matrix.dense is not None:
            self._absolute = backend.assemble(np.abs(matrix.dense), symmetrize=False)
        elif matrix.has_entries:
            import scipy.sparse  # It is slow to import.

            rows = matrix.local_rows()
            entries = np.abs(rows.data), rows.indices, rows.indptr
            self.least = float(entries[0].min(initial=np.inf))
            sizes = scipy.sparse.csr_array(entries, shape=rows.shape)
            self._absolute = backend.assemble(sizes, symmetrize=False)

    def multiply(self, v: Vector) -> Vector:
        if self._absolute is not None:
            return self._absolute.multiply(v)
        return sketch(self._matrix.space, self._matrix.multiply, v)

    def multiply_transposed(self, v: Vector) -> Vector:
        """A matrix that has no transpose is taken to be about symmetric."""
        if self._absolute is not None:
            return self._absolute.multiply_transposed(v)
        matrix = self._matrix
        product = matrix.multiply_transposed if matrix.has_transpose else matrix.multiply
        return sketch(matrix.space, product, v)


def summed(backend: Backend, first: Operator | None, second: Operator) -> Operator:
    """Of two symmetric matrices. If only the first has entries, it preconditions the sum."""
    if first is None:
        return second
    if first.has_entries and second.has_entries:
        rows = first.local_rows() + second.local_rows()
        return backend.assemble(rows if second.is_sparse else rows.toarray(), symmetrize=False)

    def multiply(v: Vector) -> Vector:
        return first.multiply(v) + second.multiply(v)

    total = MatrixFree(first.space, multiply, multiply)
    total.stand_in = first if first.has_entries else None
    return total


def from_products(backend: Backend, matrix: Operator, *, symmetric: bool) -> Operator:
    """The dense matrix, by one product for each column."""
    return backend.assemble(_columns(matrix), symmetrize=symmetric)


def _columns(matrix: Operator) -> Vector:
    space = matrix.space
    indices = np.arange(space.local_size) + space.offset
    return np.column_stack([matrix.multiply(1.0 * (indices == j)) for j in range(space.size)])


def finite_part(backend: Backend, matrix: Operator) -> Operator:
    """With zeros for the other entries, such as that of √x on its bound."""
    if not matrix.has_entries or matrix.space.all(
        np.isfinite(matrix.multiply(matrix.space.zeros()))
    ):
        return matrix
    rows = matrix.local_rows().copy()
    rows.data[~np.isfinite(rows.data)] = 0.0
    return backend.assemble(rows, symmetrize=False)


def whole_matrix(matrix: Operator) -> Vector:
    """All entries, on every rank."""
    space = matrix.space
    if matrix.has_entries:
        return space.whole(matrix.local_rows().toarray() if matrix.dense is None else matrix.dense)
    return space.whole(_columns(matrix))


def diagonal_matrix(backend: Backend, diagonal: Vector) -> Operator:
    import scipy.sparse  # It is slow to import.

    space, starts = backend.space, np.arange(diagonal.size + 1)
    entries = diagonal, starts[:-1] + space.offset, starts
    rows = scipy.sparse.csr_array(entries, shape=(space.local_size, space.size))
    return backend.assemble(rows, symmetrize=False)


def kkt_matrix(backend: Backend, hessian: Operator, jacobian: LinearMap) -> Operator:
    """[[H, Jᵀ], [J, 0]] on the space of `backend`, where a rank's variables precede its rows."""
    n = hessian.space.local_size
    if hessian.has_entries and jacobian.has_entries:
        import scipy.sparse

        # Symmetrizing [[H, 0], [2 J, 0]] brings each rank its rows of Jᵀ.
        blocks = [hessian.local_rows(), 2 * scipy.sparse.csr_array(jacobian.rows)]
        rows = scipy.sparse.vstack(blocks, format="csr")
        entries = rows.data, _places(jacobian, rows.indices), rows.indptr
        shape = (backend.space.local_size, backend.space.size)
        return backend.assemble(scipy.sparse.csr_array(entries, shape=shape), symmetrize=True)

    def multiply(v: Vector) -> Vector:
        primal = hessian.multiply(v[:n]) + jacobian.multiply_transposed(v[n:])
        return np.concatenate((primal, jacobian.multiply(v[:n])))

    return MatrixFree(backend.space, multiply, multiply)


def _places(jacobian: LinearMap, columns: Any) -> Any:
    """A variable's index, plus the number of rows on the ranks before its own."""
    domain = jacobian.domain
    starts, shifts = np.array(domain.gather((domain.offset, jacobian.range.offset))).T
    return columns + shifts[np.searchsorted(starts, columns, side="right") - 1]
