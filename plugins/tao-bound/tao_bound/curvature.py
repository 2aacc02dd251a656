"""Tests a direction for proof that a quadratic is not convex, or not bounded below in its box."""

import math

import numpy as np

from taofw import Reason
from taofw.plugin import Mask, QuadraticProblem, Stop, Vector

# Curvature is measured against the diagonal: vᵀAv / vᵀ|diag A|v. Between these two it is zero
# as far as the rounding of a matrix's entries lets one tell.
_NEGATIVE = -1e-10
_FLAT = 1e-13
_SUSPECT = 1e-9
_LEAST_COSINE = 1e-6


class Curvature:
    """The tests on one problem. Those that find a fault raise `Stop`."""

    scale: Vector
    """The size of the diagonal, made positive."""

    def __init__(self, problem: QuadraticProblem) -> None:
        self.problem, self.space = problem, problem.space
        diagonal = problem.matrix.diagonal()
        if diagonal is None:
            typical = self.space.max(np.abs(problem.matrix.multiply(self.space.noise())))
            self.scale = np.full(self.space.local_size, typical or 1.0)
        else:
            self.scale = np.abs(diagonal, out=diagonal)
            self.scale[self.scale == 0] = self.space.max(self.scale) or 1.0

    @property
    def movable(self) -> Mask:
        return self.problem.box.lower < self.problem.box.upper

    def check_diagonal(self, gradient: Vector) -> None:
        """Deal with the variables in which the objective alone is concave or linear."""
        matrix, box, space = self.problem.matrix, self.problem.box, self.space
        diagonal = matrix.diagonal()
        if diagonal is None or not space.any(doubtful := (diagonal <= 0) & self.movable):
            return
        if space.any(doubtful & (matrix.multiply(space.noise() * self.movable) != 0)):
            raise _not_convex("a diagonal entry is negative, or zero in a row that is not")
        ahead = np.where(gradient > 0, box.lower, box.upper)
        if space.any(doubtful & (gradient != 0) & np.isinf(ahead)):
            raise _unbounded()

    def is_suspect(self, direction: Vector, curvature: float) -> bool:
        """Whether a rough value of directionᵀ A direction is low enough to `examine`."""
        return curvature <= _SUSPECT * self._size(direction)

    def examine(self, direction: Vector, gradient: Vector | None) -> None:
        """Test a direction for negative curvature and, given a gradient, for endless descent."""
        largest = self.space.max(np.abs(direction))
        if not 0 < largest < math.inf:
            return
        direction = direction / largest
        if self._relative(direction) < _NEGATIVE:
            raise _not_convex("it has a direction of negative curvature")
        if gradient is None:
            return
        box = self.problem.box
        ray = direction * np.isinf(np.where(direction > 0, box.upper, box.lower))
        if self.space.dot(gradient, ray) < 0 and self._relative(ray) <= _FLAT:
            # On a null vector the gradient acts as the linear term does, which has no rounding.
            linear = self.problem.linear * (ray != 0)
            slope, square = self.space.dots((linear, ray), (linear, linear / self.scale))
            if slope < -_LEAST_COSINE * math.sqrt(square) * math.sqrt(self._size(ray)):
                raise _unbounded()

    def _size(self, direction: Vector) -> float:
        return self.space.sum(np.einsum("i,i,i", direction, direction, self.scale))

    def _relative(self, direction: Vector) -> float:
        curvature = self.space.dot(direction, self.problem.matrix.multiply(direction))
        return curvature / (self._size(direction) or 1.0)


def _not_convex(evidence: str) -> Stop:
    return Stop(
        Reason.DIVERGED_NOT_CONVEX,
        f"the matrix is not positive semidefinite ({evidence}): tao_tron finds local minima",
    )


def _unbounded() -> Stop:
    return Stop(
        Reason.DIVERGED_UNBOUNDED,
        "the objective falls without end along a null vector of the matrix: add a bound, or "
        "check the linear term",
    )
