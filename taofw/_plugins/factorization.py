"""The interface of direct solvers for symmetric matrices."""

import abc
from typing import NamedTuple

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.component import Component


class Inertia(NamedTuple):
    """How many eigenvalues are of each sign."""

    positive: int
    negative: int
    zero: int


class Factorization(Component, abc.ABC):
    """Factors a symmetric matrix, and keeps its analysis for as long as the pattern stands."""

    @abc.abstractmethod
    def factor(self, matrix: Operator, *, definite: bool = False) -> Inertia | None:
        """Factor `matrix`, which may be of any size. None if there are no usable factors.

        With `definite`, it may give up as soon as the matrix proves not to be positive definite.
        """

    @abc.abstractmethod
    def solve(self, rhs: Vector) -> Vector:
        """The inverse of the matrix that was last factored times `rhs`, as a new array."""
