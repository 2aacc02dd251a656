"""Keeps a convex-QP method from passing off a saddle, or a point far down a ray, as the answer.

Curvature along v is measured against the diagonal: vᵀAv / vᵀ|diag A|v. It is negative if it lies
below the rounding of the matrix's entries. The tests that find a fault raise `Stop`.
"""

import math
from collections.abc import Callable

import numpy as np

from tao_bound.face_solver import FaceSolver
from taofw import Reason
from taofw.plugin import (
    Component,
    Goal,
    Mask,
    Point,
    Polyhedron,
    QuadraticProblem,
    Setup,
    Solution,
    Stop,
    Vector,
    negative_curvature,
)

_SUSPECT = 1e-9  # Well above rounding, since a difference of gradients loses more digits.


class Curvature:
    """The tests on the directions that a method meets as it goes."""

    scale: Vector
    """The size of the diagonal, made positive."""

    def __init__(self, problem: QuadraticProblem) -> None:
        self.problem, self.space = problem, problem.space
        self.movable = problem.box.lower < problem.box.upper
        diagonal = problem.matrix.diagonal()
        if diagonal is None:
            typical = self.space.max(np.abs(problem.matrix.multiply(self.space.noise())))
            self.scale = np.full(self.space.local_size, typical or 1.0)
        else:
            self.scale = np.abs(diagonal, out=diagonal)
            self.scale[self.scale == 0] = self.space.max(self.scale) or 1.0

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

    def check(self, direction: Vector, gradient: Vector, rough: float = 0.0) -> bool:
        """Test for negative curvature and endless descent, if a `rough` dᵀAd is low enough.

        Returns whether it was.
        """
        if not rough <= _SUSPECT * self._size(direction):
            return False
        largest, problem = self.space.max(np.abs(direction)), self.problem
        if not 0 < largest < math.inf:
            return False
        direction = direction / largest
        curvature = self.space.dot(direction, problem.matrix.multiply(direction))
        if curvature < -problem.matrix.rounding * self._size(direction):
            raise _not_convex()
        # On a null vector the gradient acts as the linear term does, which has no rounding.
        ray = direction * np.isinf(np.where(direction > 0, problem.box.upper, problem.box.lower))
        if self.space.dot(gradient, ray) < 0 and Polyhedron(problem.box).has_ray(
            ray, problem.linear, problem.matrix.multiply, self.scale**-0.5, refine=False
        ):
            raise _unbounded()
        return True

    def _size(self, direction: Vector) -> float:
        return self.space.sum(np.einsum("i,i,i", direction, direction, self.scale))


class ConvexityCheck(Component):
    """The test on the answer. Build it with `setup.build`, and call it from `Method.confirm`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._cg = setup.ksp("cg", setup.preconditioner("auto"))

    def confirm(
        self,
        curvature: Curvature,
        point: Point,
        faster: Callable[[Mask, Vector, Goal], Solution | None] | None = None,
    ) -> None:
        """If the probe is needed, `faster` may do its linear solve with what the method has."""
        problem, movable = curvature.problem, curvature.movable
        curvature.check_diagonal(point.gradient)
        # Far out on a null vector, any gradient looks like rounding.
        rough = self.space.dot(point.x, point.gradient - problem.linear)
        curvature.check(point.x * movable, problem.linear, rough)

        def solve(rhs: Vector, goal: Goal) -> Solution:
            found = faster and faster(curved, rhs, goal)
            solver = FaceSolver(problem.matrix, self._cg)
            return found or solver.solve_on(curved, rhs, goal, counted=False)

        diagonal = problem.matrix.diagonal()
        curved = movable if diagonal is None else movable & (diagonal > 0)  # The others are empty.
        if negative_curvature(problem.matrix, curved, solve) is not None:
            raise _not_convex()


def _not_convex(evidence: str = "it has a direction of negative curvature") -> Stop:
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
