"""The values of f along a line, and the thresholds that the checks share."""

import math

import numpy as np

from taofw._linalg.space import Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.error import ErrorEstimate
from taofw._problem.point import Point

Finding = Point | str | None

RESOLVED = 100.0  # A change of this many times its error is no accident.
FADED = 0.1  # Over a probe, a smooth function's derivative changes by far less than this factor.
AGREEMENT = 1e-3  # Looser than any difference quotient, tighter than any slip in a formula.
_FIRST_STEP, _WIDENING = 4.0**-5, 4.0  # Of a scan, relative to the variables' ranges.
_LEVEL_WIDENING = 32.0  # While f stays level: two steps reach the ranges.
FURTHEST, UNITS = 1e4, 1e13  # The same; and for a variable at zero, all the units of promise 1.


def lower_along(estimate: ErrorEstimate, direction: Vector, *, is_curved: bool) -> Point | None:
    """The lowest point of a scan to both sides, if it is clearly lower than x.

    With `is_curved`, the scan may leave active constraints to second order.
    """
    at, model = estimate.at, estimate.model
    space, ranges = at.problem.space, model.ranges[: at.variables]
    direction = direction / space.largest_ratio(direction, ranges)
    is_unsized = space.any((direction != 0) & (at.problem.scaling.ranges(at.x) == 0))
    furthest, best, lowest = UNITS if is_unsized else FURTHEST, 0.0, None

    nearest = min(furthest**-2, 1 / UNITS if is_curved else 1.0)
    # What Newton's step has yet to gain is no sign of another minimum.
    n, newton = at.variables, estimate.newton
    unfinished = abs(at.space.dot(at.slope, newton.step)) if estimate.excess <= RESOLVED else 0.0

    is_idle = space.all(model.derivative.magnitudes(np.abs(direction)) * direction == 0)

    has_rows = is_curved and at.rows is not None
    fall = -space.dot(direction, model.derivative.matrix.multiply(direction)) / 2 if has_rows else 0

    def visit(step: float) -> bool:
        """Whether f has risen there."""
        nonlocal best, lowest, nearest
        trial = at.evaluate(at.x + step * direction, gradient=False)
        decrease, error = at.decrease(trial)
        move = np.abs(trial.x - at.x)
        # f may be the small difference of terms that grow with the move.
        terms = space.dot(move, model.derivative.magnitudes(move + np.abs(at.x)))
        terms *= at.system.residuals is None
        error += at.problem.precision.epsilon * terms + unfinished
        if at.rows is not None and at.rows.values_at is not None and trial.fun < math.inf:
            of_multipliers = np.abs(newton.step[n:]) + estimate.accuracy * np.abs(at.z[n:])
            error += at.space.dot(of_multipliers, np.abs(at.rows.values_at(trial) - at.rows.values))
        # Off the constraints, only the quadratic term of the Lagrangian speaks for f on them.
        may_leave = is_curved and decrease <= _WIDENING * fall * step**2 + 2 * error
        if decrease == -math.inf:
            return True
        if not _keeps_constraints(at, trial, is_curved=may_leave):
            nearest = nearest if is_curved else _FIRST_STEP
            return True
        if decrease > max(best, 2 * error):
            best, lowest = decrease, trial
        return decrease < best - RESOLVED * error or not space.any(move != 0)

    for sign in (1.0, -1.0):
        step = sign * _FIRST_STEP
        if visit(step):
            while abs(step) > nearest and lowest is None and visit(step := step / _WIDENING):
                pass
        else:
            # f may be undefined beyond the ranges, so it takes a reason to go there.
            while abs(step) < (furthest if lowest or is_idle else 1.0) and not visit(
                step := step * (_WIDENING if lowest else _LEVEL_WIDENING)
            ):
                pass
    if lowest is not None and at.problem.measure_noise(at.point):
        decrease, error = Conditions(at.problem, at.point).decrease(lowest)
        return lowest if decrease > 2 * error else None
    return lowest


def _keeps_constraints(at: Conditions, trial: Point, *, is_curved: bool) -> bool:
    if (rows := at.rows) is None or rows.values_at is None:
        return True
    move, limits = trial.x - at.x, rows.limits
    spans = at.row_magnitudes.multiply(np.abs(move))

    def excess(values: Vector) -> Vector:
        return np.abs(values - np.clip(values, limits.lower, limits.upper))

    allowed = excess(rows.values) + RESOLVED * rows.error + AGREEMENT**2 * spans
    holds = excess(rows.values + rows.jacobian.multiply(move)) <= allowed
    if is_curved:  # Beyond the ranges, a Lagrangian says little of f on the constraints.
        is_near = np.abs(move) <= FADED * at.problem.scaling.ranges(at.x)
        if at.space.all(holds) & at.space.all(is_near | (at.x == 0)):
            return True
    return at.space.all(holds & (excess(rows.values_at(trial)) <= allowed))
