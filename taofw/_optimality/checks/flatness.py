"""Whether a direction without curvature is level, or leads to no finite solution."""

import math
from collections.abc import Callable

import numpy as np

from taofw._linalg.space import Vector
from taofw._optimality.checks.curvature import unmet_rows
from taofw._optimality.checks.scan import FADED, FURTHEST, RESOLVED, UNITS, Finding, lower_along
from taofw._optimality.error import ErrorEstimate

_POWER_RISE = 1e-3  # Halfway up from its root, a power up to the tenth has risen by this share.
_BISECTIONS = 52  # A step or a barrier may push x any distance; these find an edge to rounding.

ASYMPTOTE = "x is on a plateau, where values underflow or fade: there may be no finite solution"
RECESSION = "x has run so far that rounding hides the slope: there may be no finite solution"
OUTWEIGHED = "some residuals are too small beside others to be fitted: weight them more evenly"


def flat_direction_check(estimate: ErrorEstimate) -> Finding:
    """Where slopes leave x undetermined, f must be level: no slight descent, and no asymptote."""
    solver, at, space = estimate.newton.solver, estimate.at, estimate.at.problem.space
    if solver is None or estimate.is_degenerate or not (weak := solver.weak_directions()):
        return None
    extent = space.max(np.abs(at.x)) / max(space.max(np.abs(at.problem.scaling.origin)), 1.0)
    if extent > UNITS and not estimate.newton.is_complete:  # There is no telling which way it ran.
        return RECESSION
    back = solver.weak_part(at.problem.scaling.origin - at.x)
    if (has_moved := space.any(back != 0)) and _hides_slope(estimate, back):
        return RECESSION
    if at.system.field is None:  # The slopes of a quadratic tell all.
        return None
    for direction in [back] * has_moved + weak if at.system.minimizes else ():
        if lower := lower_along(estimate, direction, is_curved=False):
            return lower
    if has_moved and _is_asymptote(_rise_along(estimate, back)):
        return ASYMPTOTE
    if solver.is_singular and any(_is_outweighed(estimate, direction) for direction in weak):
        return OUTWEIGHED
    moves = solver.free[: at.variables]
    idle = moves & (
        estimate.model.derivative.magnitudes(estimate.model.ranges[: at.variables]) == 0
    )
    if at.rows is not None:
        idle &= at.row_magnitudes.multiply_transposed(np.abs(at.rows.multipliers)) == 0
    if not space.any(idle):
        return None
    is_empty_fit = at.system.residuals is not None and space.all(idle | ~moves) and at.point.fun > 0
    if is_empty_fit:
        return ASYMPTOTE
    if space.any((back := (at.problem.scaling.origin - at.x) * idle) != 0):
        rise, error = _rise_along(estimate, back)
        if abs(rise(1.0)) <= error:
            return None  # Other variables have taken their effect away, as an amplitude of 0 does.
    underflows = at.problem.routines.underflows(lambda: at.evaluate(at.x.copy(), gradient=False))
    return ASYMPTOTE if underflows else None


def _hides_slope(estimate: ErrorEstimate, back: Vector) -> bool:
    """Whether there is a slope on the way `back` that the rounding at x would hide."""
    at, model, n = estimate.at, estimate.model, estimate.at.variables
    space = at.problem.space
    if not space.largest_ratio(back, np.abs(at.x + back) + np.abs(back) / FURTHEST) > RESOLVED:
        return False
    if at.system.minimizes and at.point.fun < 0:
        rise, _ = _rise_along(estimate, back)
        # If the run has made most of f's value, f must be seen to have levelled off.
        if (whole := rise(1.0)) > -at.point.fun / 2 and abs(rise(-FADED)) > _POWER_RISE * min(
            whole, -at.point.fun
        ):
            return True
    here = estimate.slope_error.entrywise[:n]
    hidden = RESOLVED * space.dot(here + np.abs(at.slope[:n]), np.abs(back))
    there = space.zeros()
    # Rounding may put the end of the way up a steep wall, so the start is asked too.
    for x in (at.x + back, at.problem.scaling.origin.copy()):
        if (nearer := at.at(at.evaluate(x))) is None:
            continue
        slopes = nearer.slope[:n]
        if at.system.minimizes:
            there = np.maximum(there, model.slope_error(nearer).entrywise[:n])
            errors = there + model.derivative.relative_error * np.abs(slopes)
            if space.dot(errors, np.abs(back)) < abs(space.dot(slopes, back)) <= hidden:
                return True
        elif space.all(np.abs(slopes) * at.box.inside(x) <= RESOLVED * here):
            return ErrorEstimate(model, nearer, estimate.accuracy).newton.is_ray
    return False


def _is_outweighed(estimate: ErrorEstimate, flat: Vector) -> bool:
    """Whether a direction only seems `flat`, as it changes rows that are lost beside others."""
    residuals, ranges = estimate.model.derivative.residuals, estimate.model.ranges
    if residuals is None:
        return False
    jacobian, values = residuals.jacobian, residuals.values
    change = jacobian.multiply(flat) / estimate.at.space.largest_ratio(flat, ranges)
    spans = jacobian.estimated_magnitudes().multiply(ranges)
    is_unmet = unmet_rows(residuals, estimate.accuracy * ranges)
    pulls = (
        residuals.weights**2 * values * change * (is_unmet & (np.abs(change) > spans / RESOLVED))
    )
    net, gross = jacobian.range.sum_each((pulls.sum(), np.abs(pulls).sum()))
    return bool(abs(net) > FADED * gross)


def _is_asymptote(along: tuple[Callable[[float], float], float]) -> bool:
    """On the way back to the start, f rises from the edge of a level set like a power. From an
    asymptote, nearly all of the rise comes at the very end."""
    rise, error = along
    share, whole = 1.0, rise(1.0)
    while whole == math.inf and share > _POWER_RISE:
        whole = rise(share := share / 2)
    if not RESOLVED * error < whole < math.inf or rise(share / 2) >= _POWER_RISE * whole:
        return False
    level, risen = 0.0, share
    for _ in range(_BISECTIONS):
        middle = (level + risen) / 2
        level, risen = (level, middle) if rise(middle) > error else (middle, risen)
        if risen - level < _POWER_RISE * (share - risen):
            break
    return rise((risen + share) / 2) < _POWER_RISE * whole


def _rise_along(estimate: ErrorEstimate, move: Vector) -> tuple[Callable[[float], float], float]:
    """How far f, or the change of F, is above its value at x; and what of that means nothing."""
    at, space = estimate.at, estimate.at.space
    if at.system.minimizes:

        def rise_of_f(step: float) -> float:
            return -at.decrease(at.evaluate(at.x + step * move, gradient=False))[0]

        return rise_of_f, at.merit_error

    def change(step: float) -> Vector:
        point = at.evaluate(at.x + step * move)
        return np.abs(point.gradient - at.slope) + (0.0 if point.fun < math.inf else math.inf)

    # Each equation that holds is measured by its own change over the whole way.
    whole, error = change(1.0), np.abs(at.slope) + estimate.slope_error.entrywise
    weights = np.where(at.box.inside(at.x) & (whole > RESOLVED * error), 1 / whole, 0.0)

    def rise(step: float) -> float:
        return space.sum(np.nan_to_num(weights * change(step), nan=0.0, posinf=math.inf).sum())

    return rise, space.dot(weights, error)
