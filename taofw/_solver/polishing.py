"""The loop's own step beside a method's: Newton's method on the optimality conditions.

The test has Newton's step in hand, which finishes a solve cheaply. It also gets on where a method
sees nothing to gain, as along a slight curvature or between constraints that are nearly parallel.
"""

import numpy as np

from taofw._linalg.space import Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.error import ErrorEstimate
from taofw._optimality.newton import NewtonModel
from taofw._optimality.termination import STEADY, is_accurate

_MOST_STEPS = 40  # On x^6, a step gains a sixth of a digit.
_MOST_RENEWALS = 3  # Of a matrix by differences, which costs as much as many steps.
_PATIENCE, _GAIN = (3, 12), 0.7  # So many steps must bring this gain; more at a stall.
_CUTS = 5  # Of a step, each to a quarter.
_LONGEST = 1e3  # Of the variables' ranges: the most that a step without curvature moves.
_CONTRACTION = 0.1  # A step that gains a digit shows that the old matrices still serve.
_FAR = 0.1  # Of the variables' ranges.
_SPARE = 0.1  # Where a step costs one evaluation, it buys a digit more than was asked.
_SLOW = 0.25  # Newton leaves 0.3 of its step on x^4, and nearly nothing at a regular solution.
_CREEP = 0.02  # Of a variable: Newton's step towards a zero at the end of a curved valley.
_CANCELLED = 1e-9  # What is left of an unknown after a step to zero is the step's own error.


def polish(estimate: ErrorEstimate, reach: float, gnorm: float) -> ErrorEstimate:
    """Take Newton's steps for as long as they are within `reach`, and lead to better points.

    An accurate point is polished on until it is feasible, and `gnorm` is reached.
    """
    renewals = _MOST_STEPS if estimate.model.derivative.is_given else _MOST_RENEWALS
    is_last, distances = estimate.model.resources.is_last, []
    patience = _PATIENCE[is_last]
    for _ in range(_MOST_STEPS):
        is_done = is_accurate(estimate)
        problem, point = estimate.at.problem, estimate.at.point
        is_short = estimate.excess <= _spare(estimate)
        if (
            is_done
            and is_short
            and problem.is_feasible(point)
            and problem.gnorm(point, True) <= gnorm
        ):
            break
        if estimate.newton.solver is None or not estimate.distance <= reach:
            break
        if estimate.is_degenerate:  # The step means nothing.
            break
        better = None if is_done else _zero_step(estimate)
        distances.append(estimate.distance)
        # In a curved valley the steps neither shrink nor succeed, and a method does better.
        if len(distances) <= patience or distances[-1] <= _GAIN * min(distances[:-patience]):
            better = better or _newton_step(estimate, _CUTS if is_last and not is_done else 1)
        elif not better:
            break
        model, at = estimate.model, (better or estimate).at
        if better and is_done:
            is_vain = is_short and problem.gnorm(at.point, True) > problem.gnorm(point, True)
            if (is_vain and problem.is_feasible(point)) or not is_accurate(better):
                break
        # A matrix belongs to its place, and the Hessian of a Lagrangian to its multipliers.
        moved = at.problem.space.largest_ratio(at.x - model.conditions.x, model.ranges[: at.x.size])
        is_stale = at.system.field is not None and (
            moved > _FAR or estimate.multiplier_change > STEADY
        )
        gains = better and (
            _contraction(estimate, better) <= _CONTRACTION or not better.significant_excess
        )
        if better and gains and not is_stale:
            estimate = better
        elif model.conditions is at or is_done or not (better or renewals):
            return better or estimate
        elif better and not renewals:
            estimate = better
        else:
            renewals -= 1
            trusts_given = model.derivative.is_given
            model = NewtonModel(at, model.resources, trusts_given=trusts_given)
            estimate = ErrorEstimate(model, at, estimate.accuracy)
    return estimate


def _spare(estimate: ErrorEstimate) -> float:
    """The share of the accuracy to aim at. A minimum of zero has no right digit of f until then."""
    at = estimate.at
    is_dear = at.problem.approximates_gradient
    if not estimate.is_entrywise or (is_dear and at.system.residuals):
        return 1.0
    fall = abs(at.space.dot(at.slope, estimate.newton.significant))
    if at.system.minimizes and fall > _SPARE**2 * abs(at.point.fun):
        return _SPARE**5
    return 1.0 if is_dear else _SPARE


def _zero_step(estimate: ErrorEstimate) -> ErrorEstimate | None:
    """No relative accuracy is ever reached on the way to zero, so zero itself is tried."""
    at, n, space = estimate.at, estimate.at.variables, estimate.at.problem.space
    newton = estimate.newton
    assert newton.solver is not None
    failing = newton.solver.free[:n] & (
        np.abs(newton.step[:n]) > estimate.accuracy * estimate.sizes
    )
    is_small = np.abs(at.x) <= _FAR * estimate.model.ranges[:n]
    creeps = is_small & (_CREEP * np.abs(at.x) <= np.abs(newton.step[:n]))
    zeroed = failing & (estimate.vanishing | creeps) & (at.x != 0)
    if not space.any(zeroed) or space.any(failing & ~zeroed):
        return None
    target = newton.target.copy()
    target[:n][zeroed] = 0.0
    if (moved := _move(at, target)) is None:
        return None
    after = ErrorEstimate(estimate.model, moved, estimate.accuracy)
    decrease, error = at.decrease(moved.point) if at.system.minimizes else (0.0, 0.0)
    is_better = decrease >= -error or at.rows is not None
    return after if is_better and after.coarse_backward <= estimate.coarse_backward else None


def _newton_step(estimate: ErrorEstimate, tries: int) -> ErrorEstimate | None:
    """To a point that is lower; or, where f cannot tell, nearer by the same matrices.

    That is the natural monotonicity test of Deuflhard (2004).
    """
    estimate.refine()
    length = min(1.0, _LONGEST / (estimate.distance or 1.0))
    for _ in range(tries):
        after, is_better = _try(estimate, length)
        if after is not None and length == 1 and (share := _share_left(estimate, after)) > _SLOW:
            # The matrix overrates the curvature, so the secant tells how far to go.
            further, serves = _try(estimate, min(1 / (1 - share), _LONGEST))
            if (
                further
                and serves
                and _contraction(estimate, further) < _contraction(estimate, after)
            ):
                return further
        if is_better:
            return after
        length /= 4
    return None


def _try(estimate: ErrorEstimate, length: float) -> tuple[ErrorEstimate | None, bool]:
    at, newton, n = estimate.at, estimate.newton, estimate.at.variables
    target = newton.target if length == 1 else at.z + length * newton.step
    target = np.where(np.abs(target) <= _CANCELLED * np.abs(at.z), 0.0, target)
    if at.space.all(target == at.z):
        return None, False
    point = at.evaluate(target[:n].copy(), gradient=not at.problem.approximates_gradient)
    # Near a solution, a step onto the constraints may well raise the Lagrangian.
    must_fall = at.system.minimizes and (not at.rows or length * estimate.distance > _FAR**-2)
    decrease, error = at.decrease(point) if must_fall else (0.0, 0.0)
    if decrease < -10 * error or (moved := at.at(point, at.box.project(target)[n:])) is None:
        return None, False
    after = ErrorEstimate(estimate.model, moved, estimate.accuracy)
    if decrease > error or _contraction(estimate, after) < 1 - min(length, 1.0) / 20:
        return after, True
    return after, estimate.multiplier_change > STEADY and max(estimate.excess, after.excess) <= 1


def _share_left(before: ErrorEstimate, after: ErrorEstimate) -> float:
    """Of the step, in its own direction; zero if it has not shrunk."""
    n, ranges = before.at.variables, before.model.ranges
    first, second = (side.newton.step[:n] / ranges[:n] for side in (before, after))
    square, along = before.at.problem.space.dots((first, first), (first, second))
    return along / square if along < square else 0.0


def _contraction(before: ErrorEstimate, after: ErrorEstimate) -> float:
    """Of Newton's step. One that is short enough in x may still have multipliers to mend."""
    if before.newton.is_complete and not after.newton.is_complete:
        return np.inf
    lengths = [
        before.length(side.newton.step) + side.multiplier_change * before.accuracy
        for side in (before, after)
    ]
    return lengths[1] / lengths[0] if lengths[0] else np.inf


def _move(at: Conditions, z: Vector) -> Conditions | None:
    return at.at(at.evaluate(z[: at.variables].copy()), at.box.project(z)[at.variables :])
