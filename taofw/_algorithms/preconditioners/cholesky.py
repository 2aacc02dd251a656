"""The exact inverse of a positive definite matrix."""

import numpy as np

from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import EPSILON, Vector
from taofw._plugins.linear_solver import Preconditioner
from taofw._plugins.setup import Setup

# Shares of the diagonal to add: enough for a semidefinite matrix, and then ever more.
_SHIFTS = (EPSILON**0.5, 1e-3, 1e-1, 1.0)


class Cholesky(Preconditioner):
    """Complete Cholesky factorization, with the diagonal enlarged until there is one."""

    costly = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.factorization = setup.factorization()

    def prepare(self, operator: Operator) -> None:
        self._apply: Apply = self.factorization.solve
        if self.factorization.factor(operator, definite=True):
            return
        diagonal = operator.diagonal()
        assert diagonal is not None
        sizes = np.where(np.isfinite(diagonal) & (diagonal != 0), np.abs(diagonal), 1.0)
        for shift in _SHIFTS:
            shifted = operator.shifted((1 + shift) * sizes - diagonal)
            if self.factorization.factor(shifted, definite=True):
                return
        self._apply = lambda residual: residual / sizes

    def apply(self, residual: Vector) -> Vector:
        return self._apply(residual)
