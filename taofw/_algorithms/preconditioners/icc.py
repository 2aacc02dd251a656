"""Incomplete Cholesky factorization without fill, which SciPy does not have.

On several ranks each factors its own block, which is block Jacobi. Where a pivot fails, the
diagonal is enlarged and the factorization begun again (Manteuffel 1980), so the result is
positive definite whatever the matrix.
"""

import numpy as np

from taofw._linalg.kernels.compiled import kernel
from taofw._linalg.multigrid.kernels import Rows, rows_of
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import Preconditioner

# A shift spoils the factor, so they begin small; the last makes any finite diagonal dominant.
_SHIFTS = (0.0, *(1e-3 * 4.0**power for power in range(40)))
_LEAST_PIVOT = 1e-8  # About √ε: a smaller share of the diagonal has lost half its digits.


class IncompleteCholesky(Preconditioner):
    """Incomplete Cholesky factorization without fill, of each rank's own block."""

    costly = True

    def prepare(self, operator: Operator) -> None:
        block = operator.local_block()
        block = block if block.has_sorted_indices else block.sorted_indices()
        size = np.abs(block.diagonal())
        size[size == 0] = size.max(initial=0.0) or 1.0
        matrix = rows_of(block)
        columns, values = np.empty_like(matrix.columns), np.empty_like(matrix.values)
        self._lower = Rows(np.zeros_like(matrix.starts), columns, values)
        self._reciprocals = np.empty_like(size)
        for shift in _SHIFTS:
            if _factor(matrix, size * (1 + shift), self._lower, self._reciprocals):
                return
        # Only entries that are not finite get here; the linear solver will report them.
        self._lower.starts[:], self._reciprocals[:] = 0, 1.0

    def apply(self, residual: Vector) -> Vector:
        result = np.empty_like(residual)
        _solve(self._lower, self._reciprocals, residual, result)
        return result


@kernel
def _factor(matrix: Rows, diagonal: Vector, lower: Rows, reciprocals: Vector) -> bool:
    """Write L and 1 / D of (I + L) D (I + L)ᵀ, row by row; False if a pivot is too small."""
    starts, columns, values = lower
    scaled_row = np.zeros(diagonal.size)
    end = 0
    for i in range(diagonal.size):
        pivot = diagonal[i]
        for k in range(matrix.starts[i], matrix.starts[i + 1]):
            j = matrix.columns[k]
            if j >= i:
                break
            entry = matrix.values[k]
            for earlier in range(starts[j], starts[j + 1]):
                entry -= values[earlier] * scaled_row[columns[earlier]]
            scaled_row[j] = entry
            columns[end], values[end] = j, entry * reciprocals[j]
            pivot -= entry * values[end]
            end += 1
        starts[i + 1] = end
        for k in range(starts[i], starts[i + 1]):
            scaled_row[columns[k]] = 0.0
        if not pivot > _LEAST_PIVOT * diagonal[i]:
            return False
        reciprocals[i] = 1.0 / pivot
    return True


@kernel
def _solve(lower: Rows, reciprocals: Vector, rhs: Vector, x: Vector) -> None:
    starts, columns, values = lower
    for i in range(x.size):
        entry = rhs[i]
        for k in range(starts[i], starts[i + 1]):
            entry -= values[k] * x[columns[k]]
        x[i] = entry
    for i in range(x.size):
        x[i] *= reciprocals[i]
    for i in range(x.size - 1, -1, -1):
        entry = x[i]
        for k in range(starts[i], starts[i + 1]):
            x[columns[k]] -= values[k] * entry
