"""The default test: from an estimate of the error and the checks, a verdict. It moves nothing."""

import math

import attrs

from taofw._linalg.space import EPSILON
from taofw._optimality.checks.curvature import negative_curvature_check
from taofw._optimality.checks.derivatives import derivative_check
from taofw._optimality.checks.flatness import flat_direction_check
from taofw._optimality.checks.scan import Finding
from taofw._optimality.error import ErrorEstimate
from taofw._problem.point import Point

ACCURACY = 1e-7
"""The default, for each variable relative to its size: six right digits, and one to spare."""
# The backward error over the accuracy. A larger one belies a short step; without a step, it stands
# in for the forward error.
_WITH_STEP, _WITHOUT_STEP = 10.0, 1e-2
STEADY = 1e-2  # Multipliers that Newton's step changes by more than this share are not found yet.


@attrs.frozen(eq=False)
class Converged:
    message: str
    error: float
    point: Point


def is_accurate(estimate: ErrorEstimate) -> bool:
    """Whether Newton's step is within the accuracy or the noise. Where it cannot tell the error,
    the conditions must hold to two more digits, as long as the method can gain them."""
    newton, stalled = estimate.newton, estimate.model.resources.is_last
    tells = newton.is_complete and newton.solver is not None and not newton.solver.is_singular
    is_final = stalled and (newton.is_complete or estimate.is_degenerate)
    share = _WITH_STEP if tells else 1.0 if is_final else _WITHOUT_STEP
    if not estimate.backward <= estimate.accuracy * share:
        return False
    if estimate.is_degenerate:  # The backward error is all that there is to know.
        return estimate.at.problem.is_feasible(estimate.at.point)
    # Where a row is steep, a short step that is not unique says nothing of its violation.
    at = estimate.at
    if not tells and at.rows is not None and not at.problem.is_feasible(at.point):
        return False
    if newton.is_ray and estimate.at.rows is not None:  # The constraints may contradict each other.
        return False
    is_program = estimate.at.rows is not None and estimate.at.system.field is None
    if is_program and newton.solver is not None and not newton.is_complete:
        return stalled  # Nearly parallel rows keep the step short. At a stall, they are decomposed.
    # Differences that can do no better may use the digit to spare: their truncation is not known.
    allowed = _WITH_STEP if stalled and estimate.at.problem.approximates_gradient else 1.0
    is_short = estimate.significant_excess <= allowed and estimate.multiplier_change <= STEADY
    return is_short or (stalled and not newton.is_complete and estimate.at.rows is not None)


def judge(estimate: ErrorEstimate) -> Converged | Finding:
    """None if x is not accurate."""
    if not is_accurate(estimate):
        return None
    found = (
        derivative_check(estimate)
        or negative_curvature_check(estimate)
        or flat_direction_check(estimate)
    )
    return found or Converged(_message(estimate), estimate.forward, estimate.at.point)


def _message(estimate: ErrorEstimate) -> str:
    newton, problem = estimate.newton, estimate.at.problem
    if math.isnan(estimate.forward):
        backward = max(estimate.backward, EPSILON)
        message = f"the optimality conditions hold to a backward error of {backward:.0e}"
        is_flat = newton.is_complete or (newton.solver is not None and newton.solver.is_singular)
        rest = "there are directions in which nothing changes" if is_flat else ""
        end = f"; {rest or 'the error of x was not computed'}"
    else:
        message, end = f"x is a solution to a relative error of about {estimate.forward:.0e}", ""
    epsilon = max(problem.precision.epsilon, problem.precision.gradient_epsilon)
    if noise := problem.describe_noise():
        return f"{message}, at a noise of {noise}{end}"
    return (
        f"{message}, at a precision of {epsilon:.0e}{end}" if epsilon > EPSILON else message + end
    )
