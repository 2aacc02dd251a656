"""Algebraic multigrid as a preconditioner."""

import numpy as np

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import Preconditioner


class Multigrid(Preconditioner):
    """One V-cycle of algebraic multigrid, for symmetric matrices from elliptic problems."""

    costly = True

    def prepare(self, operator: Operator) -> None:
        self._hierarchy = operator.hierarchy()
        self.has_levels = self._hierarchy.coarser is not None
        diagonal = operator.diagonal()
        assert diagonal is not None
        # The cycle leaves out these rows. Scaling them keeps the preconditioner definite.
        self._left_out = np.flatnonzero(diagonal <= 0)
        size = -diagonal[self._left_out]
        self._divisor = np.where(size > 0, size, operator.space.max(np.abs(diagonal)) or 1.0)

    def apply(self, residual: Vector) -> Vector:
        result = self._hierarchy.cycle(residual)
        result[self._left_out] = residual[self._left_out] / self._divisor
        return result
