"""Evaluations around a point, to see what its Jacobian cannot show."""

import enum
import math
from collections.abc import Sequence

import numpy as np

from tao_least_squares.residuals import SIGNIFICANT, Residuals
from taofw.plugin import Point, Vector

_CLEAR = 100.0  # A rise of this many times the noise is known to about 1%.
_WIDENING = 8.0
_FAINTEST = 1e8  # Beyond this, the variable's extent is more likely to mislead than its column.
_MOST_WIDENINGS = 30
_QUADRATIC = 3.0  # The rise at twice the distance: 4 in a bowl, 2 at a kink.
_QUARTIC = 8.0  # And 16 on the wall of a valley that bends away from the line.
# Of a variable's own size: towards 0, to which a plateau is mostly nearer, and away from it.
_INWARDS = (1e-6, 1e-3, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.999, 1 - 1e-6, 1.0)
_OUTWARDS = (1e-6, 1e-3, 0.1, 0.4, 1.0, 3.0, 9.0, 99.0, 999.0)
_ANY_UNITS = tuple(10.0**power for power in range(-16, 13, 2))


class Shape(enum.Enum):
    """Of the cost along a line."""

    FALLS = enum.auto()
    BOWL = enum.auto()
    KINK = enum.auto()
    """It rises to both sides, but not as a parabola does."""
    VALLEY = enum.auto()
    """It rises only because the line leaves a curved valley, whose floor may well fall."""
    PLATEAU = enum.auto()
    """It stays level to one side at least, though the residuals do depend on the line."""
    LEVEL = enum.auto()


class Probes:
    """Around a complete point. `lower` is the best that was found, once a shape `FALLS`."""

    def __init__(self, problem: Residuals, point: Point) -> None:
        self._problem, self._point, self._space = problem, point, problem.space
        self._noise = problem.noise(point)
        self._floor = problem.cost_noise(point, self._noise)
        self.lower: Vector | None = None

    def along(self, direction: Vector, *, from_nearer: bool = False) -> Shape:
        """From where a change could first show, until a variable has moved by its extent.

        `from_nearer` allows for a faint column, whose curvature shows long before its slope.
        """
        space, memory = self._space, self._problem.memory
        size = self._problem.user.range.space.norm(self._problem.residual(self._point))
        first = math.sqrt(max(self._floor, math.ulp(0.0)))
        effects = memory.norms
        if from_nearer:
            curved = np.divide(size, memory.extents, out=space.zeros(), where=memory.extents > 0)
            effects = np.clip(curved, effects, _FAINTEST * effects)
        direction = direction / space.norm(effects * direction) * first
        reach = np.maximum(memory.extents, size / memory.norms)
        share = space.max(np.where(direction != 0, np.abs(direction) / reach, 0.0))
        if not 0 < share < math.inf:
            return Shape.PLATEAU
        steps = [t for k in range(_MOST_WIDENINGS) if (t := _WIDENING**k) * share <= 1 or not k]
        return self._shape(direction, steps, steps, exact=False)

    def of_variables(self, chosen: Vector) -> Shape:
        """For variables that seem to have no effect: `chosen` is 1 for them, and else 0."""
        x, extents = self._point.x, self._problem.memory.extents
        own = chosen * np.where(np.abs(x) > 1e-6 * extents, x, extents)
        if self._space.any(own != 0):
            return self._shape(own, _OUTWARDS, _INWARDS)
        return self._shape(chosen, _ANY_UNITS, _ANY_UNITS)

    def _shape(
        self,
        direction: Vector,
        ahead: Sequence[float],
        behind: Sequence[float],
        *,
        exact: bool = True,
    ) -> Shape:
        rises: list[float | None] = []
        matters = False
        for sign, steps in ((-1, behind), (1, ahead)):
            rise, changed = self._walk(sign * direction, steps)
            if self.lower is not None:
                return Shape.FALLS
            rises.append(rise)
            matters |= changed
        if rises[0] is None or rises[1] is None:
            # A line that is only nearly level may begin to rise at its very end, on either side.
            lopsided = any(rise and rise < ahead[-1] / _WIDENING**2 for rise in rises)
            return Shape.PLATEAU if lopsided or (matters and exact) else Shape.LEVEL
        if math.inf in rises:
            return Shape.BOWL
        return self._bottom(max(rises[0], rises[1]) * direction)

    def _walk(self, direction: Vector, steps: Sequence[float]) -> tuple[float | None, bool]:
        """The step at which the cost has clearly risen, or inf at a bound that is met at once;
        and whether a residual that is not already 0 has changed."""
        problem, point, best, matters = self._problem, self._point, 0.0, False
        residual, last = problem.residual(point), point.x
        for step in steps:
            if self._space.all(problem.box.project(point.x + step * direction) == last):
                if self._space.all(point.x + step * direction == last):
                    continue
                return (math.inf if last is point.x else None), matters
            trial = self._at(step * direction)
            last, (fall, noise) = trial.x, problem.fall(point, trial, self._noise)
            changed = np.abs(problem.residual(trial) - residual) > _CLEAR * self._noise
            matters |= self._space.any(changed & (np.abs(residual) > SIGNIFICANT * self._noise))
            if fall > max(best, SIGNIFICANT * noise):
                best, self.lower = fall, trial.x
            elif fall < best - _CLEAR * noise:
                return step, matters
        return None, matters

    def _bottom(self, move: Vector) -> Shape:
        """The cost has risen to both sides within `move`."""
        left, right, far_left, far_right = (-self._fall(k * move)[0] for k in (-1, 1, -2, 2))
        if not (0 < left + right < math.inf):
            return Shape.KINK
        offset = (left - right) / (2 * (left + right))
        fall, noise = self._fall(offset * move)
        if fall > SIGNIFICANT * noise:
            self.lower = self._problem.box.project(self._point.x + offset * move)
            return Shape.FALLS
        if max(left, right) > _CLEAR * min(left, right):
            return Shape.PLATEAU
        growth = (far_left + far_right) / (left + right)
        if growth >= _QUARTIC and self._rise_to_first_order(move) < (left + right) / 2:
            return Shape.VALLEY
        return Shape.BOWL if growth >= _QUADRATIC else Shape.KINK

    def _rise_to_first_order(self, move: Vector) -> float:
        """In the residuals' change, to both sides. On a valley's wall it is of second order."""
        problem, model = self._problem, self._problem.model(self._point)
        ends = problem.residual(self._at(move)) + problem.residual(self._at(-move))
        return model.range.dot(model.root * model.b, ends - 2 * problem.residual(self._point))

    def _fall(self, move: Vector) -> tuple[float, float]:
        return self._problem.fall(self._point, self._at(move), self._noise)

    def _at(self, move: Vector) -> Point:
        trial = Point(self._problem.box.project(self._point.x + move), self._space.empty())
        self._problem.evaluate(trial, gradient=False)
        return trial
