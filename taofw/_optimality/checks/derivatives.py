"""Whether the derivatives are right, smooth, and admit multipliers."""

import numpy as np

from taofw._linalg.space import Vector
from taofw._optimality.checks.scan import AGREEMENT, FADED, RESOLVED, Finding, lower_along
from taofw._optimality.conditions import Conditions
from taofw._optimality.error import ErrorEstimate
from taofw._problem.precision import ROUNDINGS

KINK = "the derivatives jump near x: the function is not smooth there, or its matrix is wrong"
NO_MULTIPLIERS = "no multipliers exist: the active constraints' gradients vanish or are dependent"
WRONG_GRADIENT = "the gradient disagrees with the values near x: check it with -tao_test_gradient"
WRONG_JACOBIAN = (
    "the Jacobian disagrees with the values near x: check it with {}, or they are not smooth there"
)


def derivative_check(estimate: ErrorEstimate) -> Finding:
    """Whether values and slopes behave, a little further out, as the derivatives say."""
    at, derivative = estimate.at, estimate.model.derivative
    space, n = at.problem.space, at.variables
    if at.system.field is None or (derivative.residuals and at.system.is_differenced):
        return None
    sizes = derivative.own_sizes if derivative.is_given else derivative.sizes
    sample, length = derivative.sample, derivative.check_share
    if estimate.distance > 1 and not estimate.newton.is_ray:  # x has hardly moved, and has no size.
        sample, sizes = None, np.maximum(sizes, np.abs(estimate.newton.step[:n]))
    move, image = sample or derivative.response(sizes, 3)
    if derivative.entry_errors is not None:  # These signs keep its largest terms from cancelling.
        aligned = np.copysign(move, derivative.matrix.multiply(move))
        move = np.where(at.system.box.inside(at.x + length * aligned), aligned, move)
        image = derivative.matrix.multiply(move)
    if (probe := _probe(at, length * move)) is None:
        return None
    if _disagreement(at, probe) and (shorter := _probe(at, length / 10 * move)):
        # Curvature and noise can pass for a wrong derivative, but not in proportion to the move.
        at.problem.measure_noise(at.point)
        at = Conditions(at.problem, at.point)
        faults = _disagreement(at, probe), _disagreement(at, shorter)
        if faults[0] and faults[1] and faults[1][1] > faults[0][1] / 30:
            return faults[0][0]
    if _lacks_multipliers(estimate, probe):
        return NO_MULTIPLIERS
    if derivative.residuals is not None:
        return None
    expected, change = np.abs(length * image), np.abs(probe.slope - at.slope)[:n]
    error = RESOLVED * estimate.slope_error.entrywise[:n]
    is_whole = np.abs(probe.x - at.x) > length * np.abs(move) / 2
    telling = is_whole & (expected > FADED * length * derivative.magnitudes(np.abs(move)))
    fades = telling & (change + error < FADED * expected)
    # A steep, smooth function does not fade over a shorter move too.
    is_suspect = space.all(is_whole | (move == 0)) and space.any(fades)
    nearer = _probe(at, FADED * length * move) if is_suspect else None
    if nearer and space.any(fades & (np.abs(nearer.slope - at.slope)[:n] < FADED * expected / 2)):
        return KINK
    # Curvature that grows with the distance is none at x, which may then be an inflection.
    steepens = telling & (FADED * change > expected + error)
    if at.system.minimizes and at.rows is None and space.any(steepens):
        return lower_along(estimate, steepens * estimate.model.ranges[:n], is_curved=False)
    return None


def _lacks_multipliers(estimate: ErrorEstimate, probe: Conditions) -> bool:
    """Whether a row holds x by a gradient that vanishes, and so by a multiplier without limit."""
    at, n = estimate.at, estimate.at.variables
    if at.rows is None or probe.rows is None:
        return False
    ranges = estimate.model.ranges
    here, there = (side.row_magnitudes.multiply(ranges[:n]) for side in (at, probe))
    # A large multiplier makes the error of its row's gradient large enough to hide that of f.
    share = np.where(here < FADED * there, 1.0, ROUNDINGS * at.rows.accuracy)
    return at.space.any(share * np.abs(at.z[n:]) > AGREEMENT * ranges[n:])


def _probe(at: Conditions, move: Vector) -> Conditions | None:
    return at.at(at.evaluate(at.x + move)) if at.problem.space.any(move != 0) else None


def _disagreement(at: Conditions, probe: Conditions) -> tuple[str, float] | None:
    """Over a short move, a function changes by the mean of its derivatives at the two ends.

    Where one does not, returns the message and the size of the miss.
    """
    space, move, system, n = at.problem.space, probe.x - at.x, at.system, at.variables
    for here, there, option in (
        (system.residuals, probe.system.residuals, "-tao_test_jacobian"),
        (system.constraints, probe.system.constraints, "-tao_test_gradient"),
    ):
        if here is not None and there is not None:
            first, second = here.jacobian.multiply(move), there.jacobian.multiply(move)
            change, norm = there.values - here.values, here.jacobian.range.norm
            if system.is_differenced:
                continue
            miss = np.abs(change - (first + second) / 2) - np.abs(second - first)
            miss -= ROUNDINGS * (here.error + there.error)
            if here is system.constraints:
                is_wrong = at.space.any(miss > AGREEMENT * at.row_magnitudes.multiply(np.abs(move)))
            else:
                is_wrong = norm(np.maximum(miss, 0.0)) > AGREEMENT * norm(change)
            if is_wrong:
                return WRONG_JACOBIAN.format(option), norm(np.maximum(miss, 0.0))
    if not system.minimizes or system.residuals is not None or at.problem.approximates_gradient:
        return None
    decrease, error = at.decrease(probe.point)
    slopes = at.slope[:n], probe.slope[:n]
    start, end, terms, bend, errors = space.dots(
        *((slope, move) for slope in slopes),
        (np.abs(at.point.gradient), np.abs(move)),
        (np.abs(slopes[1] - slopes[0]), np.abs(move)),
        ((at.known_error + 0 * at.z)[:n], np.abs(move)),
    )
    # A miss of one variable's share of the bend would move the solution by the length of the probe.
    allowed = (bend + AGREEMENT * terms) / (space.count(move != 0) or 1) + errors + RESOLVED * error
    missed = abs(decrease + (start + end) / 2)
    return (WRONG_GRADIENT, missed) if missed > allowed else None
