"""Whether the derivatives that the user gave belong to the values.

Newton's method finds the zero of a wrong gradient as readily as that of a right one. Over a step,
the Lagrangian changes by the mean of its slopes at the two ends. The iterates show that for
free, and only where they leave a doubt does it take an evaluation.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from tao_constrained.problem.constrained import Constrained
from taofw.plugin import Point, Vector

_PLAINLY_RIGHT, _PLAINLY_WRONG = 1e-5, 1e-3  # Shares of the terms of the slope.
_TELLING = 100.0  # A step tells something if its terms stand this far above the noise.


@attrs.define(eq=False)
class Footprint:
    """An iterate."""

    x: Vector
    fun: float
    values: Vector
    multipliers: Vector
    slope: Vector

    @staticmethod
    def of(problem: Constrained, point: Point) -> "Footprint":
        values, y = problem.values(point), problem.multipliers(point)
        return Footprint(point.x.copy(), point.fun, values, y, problem.slope(point).copy())


class _Secant(NamedTuple):
    """All are changes of the Lagrangian, and none is negative."""

    miss: float
    bend: float
    terms: float
    noise: float


def confirms(problem: Constrained, before: Footprint, point: Point) -> bool | None:
    """Whether a step bears the derivatives out; None if it is too short to tell."""
    miss, bend, terms, noise = _secant(problem, before, point)
    if not miss <= _PLAINLY_RIGHT * (terms + bend) + noise:
        return False
    return True if terms + bend > _TELLING * noise else None


def refutes(problem: Constrained, point: Point, probe: Point) -> bool:
    """Whether the values at a nearby `probe` contradict the derivatives, even across a kink."""
    if probe.fun == math.inf:
        return False
    miss, bend, terms, noise = _secant(problem, Footprint.of(problem, point), probe)
    return miss > bend / 2 + _PLAINLY_WRONG * terms + noise


def _secant(problem: Constrained, before: Footprint, point: Point) -> _Secant:
    y, step, jacobian = before.multipliers, point.x - before.x, problem.jacobian(point)
    slope = point.gradient + jacobian.multiply_transposed(y)
    pull = problem.constraints.absolute(jacobian).multiply_transposed(np.abs(y))
    first, second, change, terms, errors = problem.space.dots(
        (before.slope, step),
        (slope, step),
        (y, problem.values(point) - before.values),
        (np.abs(point.gradient) + pull, np.abs(step)),
        (problem.slope_error(point, y), np.abs(step)),
    )
    miss = abs(point.fun - before.fun + change - (first + second) / 2)
    noise = problem.fun_error(point) + problem.space.dot(np.abs(y), problem.value_errors(point))
    return _Secant(miss, abs(second - first), terms, 2 * noise + errors)
