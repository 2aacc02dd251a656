"""The stopping test's own steps. It has Newton's step in hand, which finishes a solve cheaply."""

import math
from collections.abc import Callable

import numpy as np

from taofw._problem.point import Point
from taofw._solver.stopping.dense_model import DenseModel
from taofw._solver.stopping.neighbourhood import Neighbourhood
from taofw._solver.stopping.probed_model import ProbedModel

NEARLY = 1e-3  # From this near, relative to x, Newton's method needs two or three steps.
WITHIN_REACH = 0.1  # From this near it is still worth a try, if the method can do no more.
_MOST_STEPS, _HALVINGS = 8, 4  # Newton's method needs fewer if it converges at all.
_CONTRACTION = 0.1  # A step that gains a digit shows that the old matrix still serves.
_WORTH_A_STEP = 1e-3  # Of |f|: a sum of squares is reported to three digits, however small.
_ROUNDS = 3  # Of differences fit anew, or of steps by an old matrix; each gains some digits.
_LONGEST = 1e3  # Times the step; differences overrate a slight curvature by less.

Model = DenseModel | ProbedModel


def finish(model: Model, reach: float, remodel: Callable[[Neighbourhood], Model]) -> Model:
    """Step for as long as the steps are within `reach` and lead to better points."""
    for _ in range(_MOST_STEPS):
        if model.excess <= 1:
            break
        near, point = model.near, _zeroed(model)
        if point is None and isinstance(model, DenseModel) and model.reach <= reach:
            point, excess = _newton(model, _HALVINGS if reach > NEARLY else 1), model.excess
            if point is not None and model.reach <= NEARLY:
                near.move_to(point)
                model.solve()
                if model.excess <= max(_CONTRACTION * excess, 1.0):
                    continue
        if point is None:
            break
        near.move_to(point)
        near.matrix = near.matrix and near.functions.hessian(point)
        model = remodel(near)
    return model


def exhausted(model: DenseModel) -> Point:
    """The answer, or a point next to it if f is nearly zero and most of it can still be removed."""
    near, point = model.near, _descend(model)
    for _ in range(_ROUNDS * near.differenced):  # The noise falls with f, and so may the steps.
        if not abs(point.fun) < abs(near.point.fun) / 2:
            break
        near.move_to(point)
        near.measure()
        point = _descend(DenseModel(near))
    return point


def polished(model: DenseModel, enough: float) -> Point:
    """The answer after the steps that are left, while they lower gnorm towards `enough`."""
    near, gnorm = model.near, model.near.problem.gnorm
    for _ in range(_ROUNDS):
        if (before := gnorm(near.point)) <= enough or not model.step.any():
            break
        if (point := _newton(model, 1)) is None or not gnorm(point) < before:
            break
        near.move_to(point)
        model.solve()
    return near.point


def _descend(model: DenseModel) -> Point:
    near, point = model.near, model.near.point
    for _ in range(_MOST_STEPS * near.has_objective):
        step, share = model.last_digits(point), _WORTH_A_STEP * abs(point.fun)
        if not (promised := -near.space.dot(step, near.problem.slope(point))) > share > 0:
            break
        lower = near.at(near.box.project(point.x + step))
        if not lower.fun < point.fun - share:
            break
        # The parabola through both values shows whether the model overrates the curvature.
        length = promised / max(2 * (lower.fun - point.fun + promised), promised / _LONGEST)
        if length > 2:
            further = near.at(near.box.project(point.x + length * step))
            lower = further if further.fun < lower.fun else lower
        point = lower
    return point


def _zeroed(model: Model) -> Point | None:
    """No relative accuracy is ever reached on the way to zero, so zero itself is tried."""
    if (move := model.to_zero()) is None:
        return None
    near = model.near
    point = near.along(move, 1.0)
    if near.has_objective:
        return point if point.fun <= near.point.fun + near.value_error() else None
    smaller = np.abs(point.gradient) <= np.abs(near.slope) + near.gradient_error()
    holds = smaller | near.box.binding(point.x, point.gradient)
    return point if point.fun < math.inf and near.space.all(holds) else None


def _newton(model: DenseModel, tries: int) -> Point | None:
    """A point along the step that is lower; or, where f cannot tell, nearer by the model."""
    near = model.near
    fun, error, step = near.point.fun, near.value_error(), model.newton()
    for halving in range(tries):
        point = near.along(step, 0.5**halving)
        if near.has_objective and point.fun < fun - error:
            return point
        no_higher = point.fun <= fun + 10 * error if near.has_objective else point.fun < math.inf
        if no_higher and model.contraction(point) < 1 - 0.5 ** (halving + 1):
            return point
    return None
