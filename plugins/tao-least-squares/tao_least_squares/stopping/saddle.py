"""The search for a direction in which the cost curves downwards, which JᵀJ cannot show.

Steps lead to a saddle only from a set of measure zero. In practice a symmetry of the start holds
them there, so the search, which costs a few Jacobians, is made only where one is seen.
"""

import math

import numpy as np

from tao_least_squares.linear.model import whole
from tao_least_squares.stopping.stationarity import Stationarity
from taofw.plugin import Point, Vector

_COINCIDENCE = 1e-5  # Divided by the number of chances, so that it is rarely one.
_MOST_PRODUCTS = 12
_REDUCTION = 1e-3  # A random vector rarely has a smaller share in a given direction.
_DAMPING = 1e-6  # Lets an iterative system see what J ignores, at a bounded cost.
_SHORTEST = 1e-5  # Of the residuals' norm: about the root of a central difference's error.
_CLEAR = 100.0  # Times the move that noise would hide.
_LONGEST = 1e-2  # Of a variable's extent, unless that is as good as 0.


def downward_curve(test: Stationarity) -> Vector | None:
    """By conjugate gradients on the whole Hessian, with JᵀJ as the preconditioner."""
    if not _is_symmetric(test):
        return None
    space, system = test.space, test.system
    residual = test.model.norms * space.noise(8) * system.free
    direction, last, first = space.zeros(), math.inf, 0.0
    for _ in range(min(_MOST_PRODUCTS, space.size)):
        preconditioned = system.solve(residual, _DAMPING)
        product = space.dot(residual, preconditioned)
        first = first or product
        if not product > _REDUCTION**2 / space.size * first:
            break
        direction, last = preconditioned + product / last * direction, product
        image = _hessian_times(test, direction) * system.free
        if not (curvature := space.dot(direction, image)) > 0:
            return direction if curvature < 0 else None
        residual = residual - product / curvature * image
    return None


def _is_symmetric(test: Stationarity) -> bool:
    """Whether a variable is still at its start or at 0, or two contribute exactly alike."""
    space, x, norms = test.space, test.point.x, test.model.norms
    free, origin = test.free & (norms > 0), test.problem.memory.origin
    moved = norms * np.minimum(np.abs(x), np.abs(x - origin))
    if space.any(free & (moved <= _COINCIDENCE / space.size * test.model.range.norm(test.model.b))):
        return True
    shares = np.sort(whole(space, (norms * np.abs(x))[free]))
    return bool(np.any(np.diff(shares) <= _COINCIDENCE / space.size**2 * shares[1:]))


def _hessian_times(test: Stationarity, direction: Vector) -> Vector:
    """Only what JᵀJ lacks is differenced, since rounding in the residuals would swamp the rest."""
    problem, space, point, model = test.problem, test.space, test.point, test.model
    size, extents = model.range.norm(model.b), problem.memory.extents
    effect = max(_SHORTEST * size, _CLEAR * math.sqrt(test.hidden_fall))
    limits = (model.norms * extents > _SHORTEST**2 * size) & (direction != 0)
    longest = _LONGEST * space.min(np.abs(extents[limits] / direction[limits]))
    step = min(effect / space.norm(model.norms * direction), longest)
    near = Point(problem.box.project(point.x + step * direction), space.empty())
    problem.evaluate(near)
    if near.fun == math.inf:
        return np.full_like(direction, math.nan)
    bend = problem.jacobian(near).multiply_transposed(model.root * model.b) - point.gradient
    problem.jacobian(point)
    exact = problem.model(point, caution=0.0)
    return bend / step + exact.multiply_transposed(exact.multiply(direction))
