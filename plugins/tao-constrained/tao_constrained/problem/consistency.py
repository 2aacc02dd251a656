"""Whether the derivatives that the user gave belong to the values.

Newton's method finds the zero of a wrong gradient as readily as that of a right one. Over a step,
the Lagrangian changes by the mean of its slopes at the two ends. The iterates show that for
free, and only where they leave a doubt does it take an evaluation.
"""

from typing import NamedTuple

import attrs
import numpy as np

from tao_constrained.problem.constrained import Constrained
from taofw.plugin import Point, Vector

_PLAINLY_RIGHT, _PLAINLY_WRONG = 1e-5, 1e-4  # Shares of the terms of the slope.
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


class Secant(NamedTuple):
    """What a step shows. All are changes of the Lagrangian, and none is negative."""

    miss: float
    bend: float
    terms: float
    noise: float

    @property
    def tells(self) -> bool:
        return self.terms + self.bend > _TELLING * self.noise or not self.confirms

    @property
    def confirms(self) -> bool:
        return self.miss <= _PLAINLY_RIGHT * (self.terms + self.bend) + self.noise

    @property
    def is_odd(self) -> bool:
        """Whether the change lies outside the range of the two slopes, even across a kink."""
        return self.miss > self.bend / 2 + self.noise

    @property
    def refutes(self) -> bool:
        return self.miss > self.bend / 2 + self.noise + _PLAINLY_WRONG * self.terms


def secant(problem: Constrained, before: Footprint, point: Point) -> Secant:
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
    return Secant(miss, abs(second - first), terms, 2 * noise + errors)
