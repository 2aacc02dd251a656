"""How much a step lowered f, also where rounding hides that in the values of f."""

import math

from taofw._linalg.space import EPSILON
from taofw._problem.point import Point
from taofw._problem.problem import Problem

_NOISE = 1000 * EPSILON  # The relative error of an f that sums a million terms: √n roundings.
_PEAK = 4.0  # The difference of two values is seldom off by more than this many errors.


def actual_reduction(problem: Problem, start: Point, trial: Point, predicted: float) -> float:
    """f(start) - f(trial), to be divided by `predicted`; -inf if `trial` is not finite.

    Near a minimum that difference is noise. Then `trial` is completed, and the trapezoidal rule
    on the two gradients, exact for a quadratic, says where in the noise the truth lies.
    """
    measured = start.fun - trial.fun
    noise = max(_NOISE * abs(start.fun), _PEAK * problem.precision.error(start.fun))
    if predicted > 10 * noise or abs(measured) > 10 * noise:
        return measured
    problem.complete(trial)
    if trial.fun == math.inf:
        return -math.inf
    estimate = 0.5 * problem.space.dot(start.gradient + trial.gradient, start.x - trial.x)
    return min(max(estimate, measured - noise), measured + noise)
