"""A quadratic method works on an expansion of the callbacks; its answer is checked against them."""

from taofw._problem.callbacks import CallbackProblem
from taofw._problem.point import Point
from taofw._problem.problem import Problem
from taofw._reasons import Reason, Stop

_MISMATCH = 1e-7


def audit(problem: Problem, point: Point) -> Stop | None:
    """Give `point` the user's own values, and return the complaint if they refute the model.

    A refuted point that is worse than the start is replaced by the start.
    """
    if not isinstance(problem, CallbackProblem) or problem.model is None:
        return None
    space, model, origin = problem.space, problem.model, problem.model.start
    truth = Point(point.x.copy(), space.empty())
    if space.all(point.x == origin.x):
        point.copy_from(origin)
        return None
    with problem.counters.without_limit():
        problem.evaluate(truth)
    model.evaluate(point)
    slopes = space.norm(origin.gradient) + space.norm(point.gradient) + space.norm(model.linear)
    noise = space.norm(space.zeros() + problem.gradient_error(truth))
    values = abs(origin.fun) + abs(point.fun) + slopes * space.norm(point.x - origin.x)
    agrees = (
        abs(truth.fun - point.fun) <= _MISMATCH * values
        and space.norm(truth.gradient - point.gradient) <= _MISMATCH * slopes + noise
    )
    point.copy_from(truth if agrees or truth.fun <= origin.fun else origin)
    if agrees:
        return None
    return Stop(
        Reason.DIVERGED_NOT_QUADRATIC,
        "the objective is not the quadratic that its Hessian at the start describes: "
        "use tao_tron for a nonlinear objective, or check the Hessian with -tao_test_hessian",
    )
