"""Ways in which a point with a tiny Newton step can still fail to be a solution.

Each check returns a better point, the reason for doubt, or None if it finds nothing.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from taofw._linalg.space import Vector
from taofw._problem.point import Point
from taofw._solver.stopping.dense_model import DenseModel
from taofw._solver.stopping.neighbourhood import Neighbourhood

_SHORTENINGS = 15  # By 4 each: down to 1e-9 of x, where rounding hides any curvature.
_BISECTIONS = 30  # They find an edge that a step has overshot a billionfold.
_VALLEY_STEPS = np.geomspace(1e-6, 0.1, 11)  # From where the accuracy is at stake; 3 times apart.
_SURROUNDINGS = np.geomspace(1e-3, 1e4, 24)  # Times x; twice as far each time.
_BEYOND_ERROR = 2.0  # Of several dozen values, one may be low by a little more than the error.
_POWER_RISE = 1e-3  # Halfway from the edge, a power up to the tenth has risen by this share.
_RESOLVED = 100.0  # A change this many times the error is no accident.
_FADED = 0.1  # Beyond a kink, the gradient changes by a hundredth of what the probes promised.
_DISPLACED = 1e-3  # A gradient is wrong if f puts the solution this far from its zero.

PLATEAU = "x is on a plateau, where values underflow or fade: there may be no finite solution"
UPHILL = "x is stationary, but above the start and perhaps a saddle: use a descent method"
KINK = "the gradient jumps near x: the function is not smooth there"
WRONG_GRADIENT = "the gradient is small, but f still changes: check it with -tao_test_gradient"


def below_saddle(near: Neighbourhood, direction: Vector | None) -> Point | None:
    """A clearly lower point along a direction of negative curvature."""
    if direction is None:
        return None
    ceiling = near.point.fun - near.value_error()
    for shortening in range(_SHORTENINGS):
        ends = [near.along(direction, sign * 0.25**shortening, gradient=False) for sign in (1, -1)]
        if (lowest := min(ends, key=lambda point: point.fun)).fun < ceiling:
            return lowest
    return None


def below_valley(near: Neighbourhood, directions: list[Vector]) -> Point | None:
    """A clearly lower point along directions whose slope is too slight for differences to show."""
    lowest, ceiling = None, near.point.fun - _BEYOND_ERROR * near.value_error()
    for direction, sign in itertools.product(directions, (1, -1)):
        for step in _VALLEY_STEPS:
            if (point := near.along(direction, sign * step, gradient=False)).fun < ceiling:
                lowest, ceiling = point, point.fun
            elif point.fun > near.point.fun + _RESOLVED * near.value_error():
                break
    return lowest


def plateau(near: Neighbourhood, way_back: Vector | None) -> Point | str | None:
    """Where there is no curvature, tell a flat floor from a tail that has merely faded.

    On the way back to the start, f rises from the edge of a floor like a power. In a tail, nearly
    all of the rise comes at the very end.
    """
    if way_back is None:
        return None
    rise, error = _rise_along(near, way_back)
    share, whole = 1.0, rise(1.0)
    while whole == math.inf and share > _POWER_RISE:
        share /= 2
        whole = rise(share)
    if near.has_objective:
        for step in (share, -share):
            if rise(step) < -_RESOLVED * error:
                return near.along(way_back, step)
    if not _RESOLVED * error < whole < math.inf or rise(share / 2) >= _POWER_RISE * whole:
        return None
    flat, risen = 0.0, share
    for _ in range(_BISECTIONS):
        height = rise(middle := (flat + risen) / 2)
        if near.has_objective and height < -_RESOLVED * error:
            return near.along(way_back, middle)
        flat, risen = (flat, middle) if height > error else (middle, risen)
        if risen - flat < _POWER_RISE * (share - risen):
            break
    return None if rise((risen + share) / 2) >= _POWER_RISE * whole else PLATEAU


def above_start(near: Neighbourhood) -> str | None:
    """Where curvature cannot tell a minimum from a saddle, f must at least have fallen."""
    return UPHILL if near.point.fun > near.first_fun + _RESOLVED * near.value_error() else None


def is_level(near: Neighbourhood, move: Vector) -> bool:
    """Whether f is the same after the `move`, but for a negligible amount. True without an f."""
    if not near.has_objective:
        return True
    rise, _ = _rise_along(near, move)
    whole = rise(1.0)
    # From a far start any rise is negligible, even one that undoes most of a negative f.
    return near.unrealized(abs(whole)) <= 1 and not 0 < -near.point.fun / 2 < whole


def wholly_flat(near: Neighbourhood) -> Point | str | None:
    """Where nothing changes in any direction, look further and further around."""
    space, error = near.space, _RESOLVED * near.value_error()
    sizes = np.where(near.magnitude > 0, near.magnitude, 1.0)
    for direction in (sizes, sizes * space.noise(9)) if near.has_objective else ():
        for sign in (1, -1):
            for step in _SURROUNDINGS:
                point = near.along(direction, sign * step, gradient=False)
                if point.fun < near.point.fun - error:
                    return point
                if point.fun > near.point.fun + error:
                    break
    return PLATEAU if near.problem.routines.underflows(lambda: near.at(near.x)) else None


def inconsistency(model: DenseModel) -> Point | str | None:
    """Whether the gradient and f behave, a little further out, as the model says."""
    near, space = model.near, model.near.space
    move, sizes = model.longer_probe()
    if not space.any(move != 0):
        return None
    for sign in (1.0, -1.0):
        probe = near.along(move, sign)
        if probe.fun == math.inf or not space.any(taken := probe.x != near.x):
            return None
        step, change = probe.x - near.x, probe.gradient - near.point.gradient
        expected = np.abs(model.multiply(step))
        telling = taken & (expected > _FADED * model.multiply(np.abs(step), absolute=True))
        telling &= expected > _RESOLVED * model.gradient_error()
        if not space.any(telling & (np.abs(change) < _FADED * expected)):
            break
    else:
        return KINK
    if not near.has_objective:
        return None
    # Curvature that grows with the distance is none at x, which may then be an inflection.
    if space.any(steepens := telling & (_FADED * np.abs(change) > expected)):
        span = np.maximum(np.maximum(near.magnitude, near.travel), np.abs(step))
        if lower := below_saddle(near, span * steepens):
            return lower
    if near.differenced:
        return None
    slope, bend = space.dots((step, near.slope), (step, change))
    mismatch = abs(probe.fun - near.point.fun - slope - bend / 2)
    sizes = np.maximum(sizes, np.abs(step) / _DISPLACED)
    harmless = _DISPLACED * space.dot(np.abs(step), model.multiply(sizes, absolute=True)) + abs(
        bend
    )
    if mismatch <= harmless + _RESOLVED * near.value_error() or not harmless:
        return None
    near.measure()
    return None if mismatch <= _RESOLVED * near.noise else WRONG_GRADIENT


def _rise_along(near: Neighbourhood, move: Vector) -> tuple[Callable[[float], float], float]:
    """How far f, or the change of F, is above its value at x; and what of that means nothing."""
    if near.has_objective:
        base = near.point.fun
        return lambda step: near.along(move, step, gradient=False).fun - base, near.value_error()

    def change(step: float) -> Vector:
        point = near.along(move, step)
        return np.abs(point.gradient - near.slope) + (0.0 if point.fun < math.inf else math.inf)

    # Each equation that holds is measured by its own change over the whole way.
    whole = change(1.0)
    telling = near.box.inside(near.x) & (
        whole > _RESOLVED * (abs(near.slope) + near.gradient_error())
    )
    weights = np.where(telling & (whole < math.inf), 1 / whole, 0.0)

    def rise(step: float) -> float:
        return near.space.sum(np.nan_to_num(weights * change(step), nan=0.0, posinf=math.inf).sum())

    return rise, near.space.sum((weights * np.abs(near.slope)).sum())
