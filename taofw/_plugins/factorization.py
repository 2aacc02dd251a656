"""The interface of direct solvers for symmetric matrices."""

import abc

from taofw._linalg.direct.cost import Cost, dense_cost, sparse_cost
from taofw._linalg.direct.solver import Inertia
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.component import Component

__all__ = ["Cost", "Factorization", "Inertia"]


class Factorization(Component, abc.ABC):
    """Factors a symmetric matrix, and keeps its analysis for as long as the pattern stands.

    The factors must not depend on earlier matrices, or a resumed solve would round differently.
    """

    @abc.abstractmethod
    def factor(self, matrix: Operator, *, definite: bool = False) -> Inertia | None:
        """Factor `matrix`, which may be of any size. None if there are no usable factors.

        A singular matrix gives None, or an inertia with zeros; `solve` then means nothing.
        With `definite`, the answer is None unless the matrix is positive definite.
        """

    @abc.abstractmethod
    def solve(self, rhs: Vector) -> Vector:
        """The inverse of the matrix that was last factored times `rhs`, as a new array."""

    def cost(self, matrix: Operator) -> Cost:
        """A cheap estimate of what `factor` would take; the same on all ranks."""
        return sparse_cost(matrix) if matrix.is_sparse else dense_cost(matrix.space.size)
