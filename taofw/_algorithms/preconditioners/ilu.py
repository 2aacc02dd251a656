"""Incomplete LU factorization, by SuperLU. On several ranks it is block Jacobi."""

import contextlib

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from taofw._linalg.numpy.operator import row_sizes
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import Preconditioner

_DROP_BELOW = 1e-3  # Ten times SciPy's default, for a sparser factor that is cheaper to renew.
_MOST_FILL = 10.0  # SciPy's default.
# A block of a regular matrix can be singular. The last shift makes the diagonal dominant.
_SHIFTS = (0.0, 1e-3, 2.0)


class IncompleteLu(Preconditioner):
    """Threshold incomplete LU factorization of each rank's own block; not symmetric."""

    costly = True

    def prepare(self, operator: Operator) -> None:
        block = operator.local_block()
        sizes = row_sizes(block)
        self._row_scale: Vector = 1 / np.where(sizes > 0, sizes, 1.0)
        self._solve: Apply = np.copy
        if not (sizes.size and np.isfinite(sizes).all()):
            return
        balanced = scipy.sparse.diags_array(self._row_scale) @ block
        identity = scipy.sparse.eye_array(sizes.size)
        for shift in _SHIFTS:
            with contextlib.suppress(RuntimeError):
                self._solve = scipy.sparse.linalg.spilu(
                    (balanced + shift * identity).tocsc(),
                    drop_tol=_DROP_BELOW,
                    fill_factor=_MOST_FILL,
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=0.1,
                ).solve
                return

    def apply(self, residual: Vector) -> Vector:
        return self._solve(self._row_scale * residual)
