"""How near is x to a solution? The gradient's response to a small change in x tells.

gnorm alone does not: it scales with f, and gnorm(x0) with the distance of the start. The ratio of
the gradient to its response is free of both. It estimates the relative change in x that would make
the gradient vanish, and it is large at a kink, with a wrong gradient, and down an endless slope.
"""

import math

import numpy as np

from taofw._linalg.space import Mask, Vector
from taofw._problem.point import Point
from taofw._problem.problem import Problem

_PROBE = 1e-4
_CLEAR_GAIN = 1e-8


def relative_distance(problem: Problem, point: Point, gnorm: float, least_scale: float) -> float:
    """The estimate for all entries together, from one evaluation."""
    response = _response(problem, point, np.maximum(np.abs(point.x), least_scale), seed=3)
    free, norm = (
        ~problem.face(point).binding(point.x, problem.slope(point)),
        problem.metric.dual_norm,
    )
    response *= free
    size = norm(response)
    # Entries that do not respond at all lie on a straight slope.
    straight = norm(problem.slope(point) * (free & (response == 0)))
    return _PROBE * gnorm / size if size > 0 and straight <= gnorm / 2 else math.inf


def is_stationary_within(
    problem: Problem, point: Point, precision: float, error: Vector | float
) -> bool:
    """Whether a relative change of `precision` in x would settle every single entry.

    An entry is settled if it is within `error` of zero, or its variable at the bound it pushes to.
    """
    space, box, x = problem.space, problem.face(point), point.x
    scale = _sizes(problem, point, error)
    # In one random direction, the terms of an entry may cancel by chance.
    response = np.maximum(*(_response(problem, point, scale, seed) for seed in (3, 4)))
    slack, near = response * (precision / _PROBE) + error, precision * scale
    pushed_down = (problem.slope(point) > slack) & (x - box.lower > near)
    pushed_up = (problem.slope(point) < -slack) & (box.upper - x > near)
    outside = (box.lower - x > near) | (x - box.upper > near)
    return not space.any(pushed_down | pushed_up | outside)


def _sizes(problem: Problem, point: Point, error: Vector | float) -> Vector:
    """|x|, with a typical size for the entries that are zero but for rounding."""
    scale = np.abs(point.x)
    largest = problem.space.max(scale)
    typical = largest if 1e-14 < largest < 1 else 1.0
    tiny = scale <= 1e-12 * typical
    if _objective_needs(problem, point, tiny & (scale > 0), error):
        tiny = scale == 0
    scale[tiny] = typical
    return scale


def _objective_needs(problem: Problem, point: Point, entries: Mask, error: Vector | float) -> bool:
    """Whether zero is clearly not the best value for these entries: their units are just small."""
    if not problem.traits.symmetric or not problem.space.any(entries):
        return False
    probe = Point(problem.box.project(point.x * ~entries), problem.space.empty())
    problem.evaluate(probe)
    if probe.fun == math.inf:
        return False
    back = point.x - probe.x
    descent = -problem.space.dot(back, probe.gradient + np.sign(back) * error)
    return max(probe.fun - point.fun, descent) > _CLEAR_GAIN * abs(point.fun)


def _response(problem: Problem, point: Point, scale: Vector, seed: int) -> Vector:
    """How much each entry of the gradient differs at a random neighbour in the box."""
    move, probe = problem.space.noise(seed), Point.empty(problem.space)
    move += np.sign(move)
    move *= scale
    for sign in (1.0, -1.0):
        problem.box.move(point.x, sign * _PROBE / 2, move, probe.x)
        problem.evaluate(probe)
        if probe.fun < math.inf:
            return np.abs(np.subtract(probe.gradient, point.gradient, out=move), out=move)
    return problem.space.zeros()
