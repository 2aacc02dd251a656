"""No preconditioning, and Jacobi's."""

import numpy as np

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import Preconditioner


class Identity(Preconditioner):
    """No preconditioning."""

    def prepare(self, operator: Operator) -> None:
        pass

    def apply(self, residual: Vector) -> Vector:
        return residual


class Jacobi(Preconditioner):
    """Division by the absolute diagonal; nothing, where a matrix-free operator has none."""

    def prepare(self, operator: Operator) -> None:
        diagonal = operator.diagonal()
        self._reciprocal: Vector | float = 1.0
        if diagonal is not None:
            size = np.abs(diagonal)
            largest = operator.space.max(size)
            self._reciprocal = 1 / np.where(size > 0, size, largest if largest > 0 else 1.0)

    def apply(self, residual: Vector) -> Vector:
        return residual * self._reciprocal
