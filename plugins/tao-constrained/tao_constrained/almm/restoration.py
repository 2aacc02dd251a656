"""When a higher penalty no longer helps: minimize the violation alone, to learn why."""

from typing import NamedTuple

import numpy as np

from tao_constrained.almm.inner import InnerSolver, Outcome
from tao_constrained.certificates import conflict
from tao_constrained.problem.constrained import Constrained
from tao_constrained.scaling import Scales, nearby
from taofw.plugin import Point, Vector

_PERTURBATION = 1e-2  # In units of x: enough to leave a saddle, and too little to leave a basin.
_REDUCTION = 1e-10  # Of gnorm: as far as the test for feasibility goes.
_NEGLIGIBLE = 1e-3  # A row of a smaller share of the violation takes no part in a conflict.
_WEIGHT_RANGE = 1e2  # Its square is the condition that the user's units may add.


class Restored(NamedTuple):
    point: Point
    conflict: str
    """With a certificate of infeasibility, the message that names the cause."""


def restore(problem: Constrained, inner: InnerSolver, start: Point, scales: Scales) -> Restored:
    """The verdict is reached in the method's units, and the least violation is in the user's."""
    space = problem.space
    if not problem.violation(start):
        return Restored(start.copy(), "")
    aside = Point(nearby(problem, start.x, _PERTURBATION * scales.x, 13), space.empty())
    problem.evaluate(aside)
    start = aside if np.isfinite(aside.fun) else start
    point = _least_violation(problem, inner, start, scales, scales.rows).point
    weights = problem.constraints.excess(problem.values(point)) / scales.rows**2
    message = "" if problem.is_nearly_feasible(point) else conflict(problem, point, weights, scales)
    if not message:
        return Restored(point, "")
    largest = space.max(excess := violations(problem, point, scales))
    heaviest = space.max(scales.rows * (excess > _NEGLIGIBLE * largest))
    rows = np.clip(heaviest, scales.rows / _WEIGHT_RANGE, scales.rows * _WEIGHT_RANGE)
    point = _least_violation(problem, inner, point, scales, rows).point
    return Restored(point, message)


def violations(problem: Constrained, point: Point, scales: Scales) -> Vector:
    """Of each row, in its unit."""
    return np.abs(problem.constraints.excess(problem.values(point))) / scales.rows


def _least_violation(
    problem: Constrained, inner: InnerSolver, start: Point, scales: Scales, rows: Vector
) -> Outcome:
    inner.subproblem.pose(problem, start, scales, scales.f / rows**2, with_f=False)
    inner.forget()
    outcome = inner.minimize(_REDUCTION, lambda point: False)
    inner.forget()
    return outcome
