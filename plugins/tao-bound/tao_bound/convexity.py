"""Keeps a convex-QP method from passing off a saddle, or a point far down a ray, as the answer.

A diagonally dominant matrix is convex for certain. Any other is probed by conjugate gradients
from a random right-hand side. They never reduce the part that belongs to a negative eigenvalue,
so they cannot converge without meeting negative curvature, if there is any.
"""

import math
from collections.abc import Callable

import numpy as np

from tao_bound.curvature import Curvature
from tao_bound.face_solver import FaceSolver
from taofw.plugin import (
    Component,
    Goal,
    Mask,
    Point,
    QuadraticProblem,
    Setup,
    Solution,
    SubsetOptions,
    Vector,
)

Probe = Callable[[Mask, Vector, Goal], Solution | None]
"""Preconditioned CG on the given variables, in full vectors; None leaves it to Jacobi's."""

_MOST_ITERATIONS = 1000


class ConvexityCheck(Component):
    """Build it with `setup.build`, and call `confirm` from the method's own."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._cg = setup.ksp("cg", setup.preconditioner("jacobi"))

    def confirm(self, problem: QuadraticProblem, point: Point, probe: Probe | None = None) -> None:
        """Raise `Stop` on finding `problem` not convex, or unbounded towards `point`."""
        space, curvature = self.space, Curvature(problem)
        movable = curvature.movable
        curvature.check_diagonal(point.gradient)
        # Far out on a null vector, any gradient looks like rounding.
        if curvature.is_suspect(point.x, space.dot(point.x, point.gradient - problem.linear)):
            curvature.examine(point.x * movable, problem.linear)
        if not space.any(movable) or problem.matrix.is_dominant(movable):
            return
        noise = space.noise(5) * np.sqrt(curvature.scale) * movable
        # Each eigenvector has a share of about 1 / √n in the noise; ask for far less.
        goal = Goal(
            rtol=1e-4 / math.sqrt(space.size),
            max_iterations=min(10 * space.size, _MOST_ITERATIONS),
        )
        found = probe(movable, noise, goal) if probe else None
        if found is None:
            faces = FaceSolver(problem.matrix, self._cg, SubsetOptions())
            found = faces.solve_on(movable, noise, goal, counted=False)
        if found.flat_direction is not None:
            curvature.examine(found.flat_direction, None)
