"""Quadratic problems: the user's, the expansion of callbacks, or a method's subproblem."""

import math

import numpy as np

from taofw._errors import InputError
from taofw._linalg.operator import Operator
from taofw._linalg.space import Space, Vector
from taofw._problem.box import Box
from taofw._problem.counters import Counters
from taofw._problem.point import Point
from taofw._problem.problem import Problem, Traits

_MOST_ASYMMETRY = 1e-10  # Far above the rounding of an assembly, far below a missing entry.


class QuadraticProblem(Problem):
    """Minimize ½ xᵀ matrix x + linearᵀ x + constant in a box."""

    matrix: Operator
    linear: Vector
    constant: float

    def __init__(self, space: Space, ledger: Counters, *, counted: bool = False) -> None:
        """A subproblem shares its parent's counters, where its evaluations are not `counted`."""
        Problem.__init__(self, space, ledger)
        self.traits = Traits(
            problem_class="quadratic", size=space.size, bounded=True, quadratic=True
        )
        self._counted = counted

    def pose(self, matrix: Operator, linear: Vector, box: Box, constant: float = 0.0) -> None:
        self.matrix, self.linear, self.box, self.constant = matrix, linear, box, constant

    def start_at(self, x: Vector) -> None:
        """Make the projection of `x`, whose array is taken over, the evaluated start."""
        self.start = Point(self.box.project(x), self.space.empty())
        self.evaluate(self.start)

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        if self._counted:
            self.counters.count_function()
            self.counters.njev += 1
        x = point.x
        np.add(self.matrix.multiply(x), self.linear, out=point.gradient)
        fun = 0.5 * self.space.sum(x.dot(point.gradient) + x.dot(self.linear)) + self.constant
        point.fun = fun if math.isfinite(fun) else math.inf
        point.has_gradient = True

    def hessian(self, point: Point) -> Operator:
        return self.matrix

    def quadratic(self) -> "QuadraticProblem":
        return self


def require_symmetric(matrix: Operator, name: str) -> None:
    asymmetry = matrix.asymmetry()
    if math.isnan(asymmetry):
        raise InputError(f"{name} has an entry that is NaN or infinite")
    if asymmetry > _MOST_ASYMMETRY:
        raise InputError(
            f"{name} is not symmetric (relative difference from its transpose about "
            f"{asymmetry:.0e}): give both triangles, or (A + A.T) / 2, which has the same objective"
        )
