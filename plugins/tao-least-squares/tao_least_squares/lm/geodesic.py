"""Geodesic acceleration (Transtrum and Sethna 2012), with a poor trial step as its difference.

What the residuals there have beyond the model is cancelled by a second, shorter step.
"""

from tao_least_squares.linear.trust_region import Step
from tao_least_squares.residuals import Residuals
from taofw.plugin import Point

_MOST_CORRECTION = 0.5  # Of the step's length; beyond that, higher terms matter too.
_WORTH_TRYING = 0.2  # Of the predicted fall: the least gain for which an evaluation is spent.


def bend(
    problem: Residuals, point: Point, trial: Point, step: Step, fall: float, predicted: float
) -> float:
    """Move `trial`, where the cost has fallen by `fall`, if that helps. Returns the new fall."""
    space, system, model = problem.space, step.system, step.system.model
    before, after, move = problem.residual(point), problem.residual(trial), trial.x - point.x
    beyond = after - before - model.jacobian.multiply(move)
    correction = -system.solve(model.multiply_transposed(model.root * beyond), step.damping)
    lengths = [space.norm(system.scale * v) for v in (correction, move)]
    if not lengths[0] <= _MOST_CORRECTION * lengths[1]:
        return fall
    bent = Point(problem.box.project(trial.x + correction), space.empty())
    expected = after + model.jacobian.multiply(bent.x - trial.x)
    hoped = space.sum(problem.loss.fall(before, expected).sum())
    if not hoped > max(fall, 0.0) + _WORTH_TRYING * predicted:
        return fall
    problem.evaluate(bent, gradient=False)
    better, _ = problem.fall(point, bent, 0 * before)
    if better > fall:
        trial.swap(bent)
    return max(fall, better)
