"""When a higher penalty no longer helps: minimize the violation alone, to learn why."""

from typing import NamedTuple

import numpy as np

from tao_constrained.almm.inner import InnerSolver, Outcome
from tao_constrained.almm.scaling import Scales, violations
from tao_constrained.problem.constrained import Constrained
from taofw.plugin import Point, Vector

_SHAKE = 1e-2  # In units of x: enough to leave a saddle, and too little to leave a basin.
_REDUCTION = 1e-10  # Of gnorm: as far as the test for feasibility goes.
_STATIONARY = 1e-4  # Of the violation: a slope with which it would take 10,000 units to remove.
_BYSTANDER = 1e-3  # A row of a smaller share of the violation takes no part in a conflict.
_WEIGHT_RANGE = 1e2  # Its square is the condition that the user's units may add.


class Restored(NamedTuple):
    point: Point
    conflict: str
    """If the point is a minimum of the violation that is not feasible: the message."""


def restore(problem: Constrained, inner: InnerSolver, start: Point, scales: Scales) -> Restored:
    """The verdict is reached in the method's units, and the least violation is in the user's."""
    space = problem.space
    if not problem.violation(start):
        return Restored(start.copy(), "")
    start = shaken(problem, start, space.noise(13), scales)
    _, point, gnorm = _least_violation(problem, inner, start, scales, scales.rows)
    largest = space.max(excess := violations(problem, point, scales))
    if gnorm > _STATIONARY * largest or problem.is_nearly_feasible(point):
        return Restored(point, "")
    weights = problem.constraints.excess(problem.values(point)) / scales.rows**2
    conflict = problem.conflict(point, weights)
    heaviest = space.max(scales.rows * (excess > _BYSTANDER * largest))
    rows = np.clip(heaviest, scales.rows / _WEIGHT_RANGE, scales.rows * _WEIGHT_RANGE)
    point = _least_violation(problem, inner, point, scales, rows).point
    return Restored(point, conflict)


def shaken(problem: Constrained, start: Point, direction: Vector, scales: Scales) -> Point:
    """An evaluated point a little way along `direction`, which is in the method's units."""
    move = _SHAKE * scales.x * direction / problem.space.max(np.abs(direction))
    problem.evaluate(point := Point(problem.box.project(start.x + move), problem.space.empty()))
    return point if np.isfinite(point.fun) else start.copy()


def _least_violation(
    problem: Constrained, inner: InnerSolver, start: Point, scales: Scales, rows: Vector
) -> Outcome:
    inner.subproblem.pose(problem, start, scales, scales.f / rows**2, with_f=False)
    inner.forget()
    outcome = inner.minimize(_REDUCTION, lambda point: False)
    inner.forget()
    return outcome
