"""A general method may stop at a saddle of a quadratic program; that is not a minimum."""

import numpy as np

from taofw._plugins.linear_solver import KSP, Goal
from taofw._problem.point import Point
from taofw._problem.problem import Problem
from taofw._reasons import Reason, Stop

_GOAL = Goal(rtol=1e-8, max_iterations=200)
_ROUNDING = 1e-9


def refuse_saddle(problem: Problem, point: Point, cg: KSP) -> None:
    """Raise `Stop` if CG from a random vector meets negative curvature on the free variables."""
    matrix, free = problem.hessian(point), problem.box.inside(point.x)
    if matrix.is_dominant(free):
        return
    face = matrix.restrict(free).operator
    cg.prepare(face)
    direction = cg.iterate(face.multiply(face.space.noise(5)), _GOAL).flat_direction
    if direction is None:
        return
    # The same entries under other signs show how large the terms of the curvature are.
    scrambled = face.multiply(direction * np.sign(face.space.noise(6)))
    size = face.space.norm(direction) * face.space.norm(scrambled)
    if face.space.dot(direction, face.multiply(direction)) < -_ROUNDING * size:
        raise Stop(
            Reason.DIVERGED_NOT_CONVEX,
            "A is not convex, and x is a saddle, not a minimum: start elsewhere for a local one",
        )
