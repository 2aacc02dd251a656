"""The gradient by differences, one variable after the other.

A step is a share of its variable's length, which is at first max(|x|, 1). Where the first
differences drown in noise or step over a feature of f, the length is fit to f instead: so that the
second difference stands a set factor above the noise. Near an answer, all lengths are fit so.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._problem.differences.noise import measure_noise
from taofw._problem.differences.stencil import box_around, stencil
from taofw._problem.point import Point
from taofw._problem.precision import shortest_step
from taofw._problem.problem import Problem

# Rounding and truncation balance where the second difference is 3 length / step times the noise.
# That is 1e5 in double precision; below 100, the second difference itself would be uncertain.
_LEAST_MARGIN, _MOST_MARGIN = 100.0, 1e5
_SLACK, _FIRST_SLACK = 30.0, 1e4  # By which a second difference may miss that; 5 and 100 in a step.
_BENT = 1e-3  # At the start, a step is too long only if its secants differ by this share.
_MOST_ROUNDS, _SHRINK, _GROW = 12, 1e-3, 1e2  # Together they span units from 1e-12 to 1e12.
_UNKNOWN_REACH = 1e13  # How far a variable is tried that started at 0, and seems without effect.


class _Secants(NamedTuple):
    """What one or two secants say of each variable."""

    slope: Vector
    step: Vector
    change: Vector
    """The largest change in f."""
    bend: Vector
    """The second difference of f; inf if a value is undefined."""


class GradientDifferences:
    """Central or forward differences of `problem`'s objective, less a term that is `left_out`."""

    def __init__(
        self, problem: Problem, left_out: Callable[[Vector], float], *, central: bool
    ) -> None:
        self._problem, self._space, self._left_out = problem, problem.space, left_out
        self._starts_central = central
        self._noise, self._sizeless = 0.0, problem.start.x == 0

    @property
    def _central(self) -> bool:
        return self._starts_central or self._problem.precision.refined

    def steps(self, x: Vector) -> Vector:
        return self._share() * self._problem.precision.lengths(x)

    def fill(self, point: Point) -> None:
        """Fill the gradient of an evaluated point."""
        precision, steps = self._problem.precision, self.steps(point.x)
        secants = self._sample(point, steps)
        if not precision.fitted:
            precision.fitted, self._noise = True, 0.0
            if self._space.any(self._factors(point, steps, secants, 0.0) != 1):
                self.measure_noise(point, precision.lengths(point.x))
                secants = self._fit(point, steps, secants, 0.0)
        point.gradient[:] = secants.slope

    def refine(self, point: Point, sizes: Vector) -> bool:
        """Fit all steps to the measured noise, and fill the gradient anew. Whether one changed."""
        precision, before = self._problem.precision, self.steps(point.x)
        precision.fitted = precision.refined = True
        steps = self.steps(point.x)
        # Where f is nearly zero so is its noise, but that is no longer so a step further on.
        least = math.sqrt(EPSILON) * np.minimum(sizes, np.abs(point.x))
        point.gradient[:] = self._fit(point, steps, self._sample(point, steps), least).slope
        return self._space.any(self.steps(point.x) != before)

    def measure_noise(self, point: Point, sizes: Vector) -> float:
        """The noise in f around `point`; what rounding does not explain is noted in `precision`."""
        problem, precision = self._problem, self._problem.precision
        box, level = box_around(problem.box, point.x), abs(point.fun - self._left_out(point.x))
        noise, beyond = measure_noise(self._value, point.x, box, sizes, precision.epsilon, level)
        self._noise = noise.item()
        precision.noise, precision.noisy_fun = self._noise * beyond.item(), abs(point.fun)
        return self._noise

    def error(self, point: Point) -> Vector:
        """Of each entry, near where the noise was measured: rounding, and as much truncation."""
        return 2 * self._error_of(point.fun) / self.steps(point.x)

    def fill_with_error(self, point: Point) -> Vector:
        """Fill the gradient, and tell from a second, longer step how far it may be off."""
        self.fill(point)
        coarse = self._sample(point, 3 * self.steps(point.x)).slope
        return np.abs(point.gradient - coarse) + 2 * self.error(point)

    def _share(self) -> float:
        return float(self._problem.precision.epsilon ** (1 / 3 if self._central else 1 / 2))

    def _error_of(self, fun: float) -> float:
        return max(self._problem.precision.error(fun), self._noise)

    def _fit(
        self, point: Point, steps: Vector, secants: _Secants, least: Vector | float
    ) -> _Secants:
        precision, x, first = self._problem.precision, point.x, secants
        chosen, shortened = steps, np.zeros_like(steps, dtype=bool)
        for _ in range(_MOST_ROUNDS):
            factors = self._factors(point, chosen, secants, least)
            factors[shortened & (factors > 1)] = 1.0
            if not self._space.any(moved := factors != 1):
                break
            chosen, shortened = chosen * factors, shortened | (factors < 1)
            secants = _merged(moved, self._sample(point, chosen, moved), secants)
        # Nothing is to be learnt from a variable without effect, or without a side that is defined.
        failed = (secants.change == 0) | ~np.isfinite(secants.slope)
        fitted = np.where(failed | (chosen == steps), precision.lengths(x), chosen / self._share())
        precision.fit_lengths(x, fitted)
        return _merged(failed, first, secants)

    @np.errstate(all="ignore")
    def _factors(
        self, point: Point, steps: Vector, secants: _Secants, least: Vector | float
    ) -> Vector:
        """By which each step should change, without falling below `least`."""
        precision, size = self._problem.precision, np.abs(point.x)
        _, taken, change, bend = secants
        margin = np.clip(3 * np.maximum(size, 1.0) / steps, _LEAST_MARGIN, _MOST_MARGIN)
        target, reach = self._error_of(point.fun) * margin, np.maximum(size, 1.0)
        if precision.refined:
            too_long = bend > _SLACK * target
            too_short = (_SLACK * bend < target) & (change < _MOST_MARGIN * target)
            reach[self._sizeless] = _UNKNOWN_REACH
        else:
            too_long = (bend > _FIRST_SLACK * target) & (bend > _BENT * change)
            too_short = change < target / _SLACK
        too_long &= (size > 0) | (bend < math.inf)  # At the edge of f's domain, one side will do.
        too_short &= taken > steps / 2  # Or else a bound is in the way.
        least = np.minimum(
            np.maximum(shortest_step(point.x, precision.epsilon), least) / steps, 1.0
        )
        factors = np.nan_to_num(np.sqrt(target / bend), nan=_GROW)
        shorter = np.maximum(np.maximum(factors, _SHRINK), least)
        longer = np.minimum(np.minimum(factors, _GROW), np.maximum(reach / 2 / steps, 1.0))
        factors = np.select([too_long, too_short], [shorter, longer], 1.0)
        return np.where(np.abs(np.log2(factors)) < 1, 1.0, factors)

    def _value(self, x: Vector) -> float:
        probe = Point(x, self._space.empty())
        self._problem.evaluate(probe, gradient=False)
        return probe.fun - self._left_out(x)

    def _sample(self, point: Point, steps: Vector, chosen: Mask | bool = True) -> _Secants:
        space, x, probe = self._space, point.x, point.x.copy()
        base = point.fun - self._left_out(x)
        sides = np.array(stencil(self._problem.box, x, steps, central=self._central))
        moves, changes = (sides - x) * chosen, np.zeros_like(sides)
        mine = [(space.offset + int(i), int(side)) for i, side in np.argwhere(moves.T)]
        for index, side in (entry for entries in space.gather(mine) for entry in entries):
            here = slice(max(index - space.offset, 0), max(index - space.offset + 1, 0))
            probe[here] = sides[side, here]
            changes[side, here] = self._value(probe) - base
            probe[here] = x[here]
        with np.errstate(all="ignore"):
            return _secants(moves, changes)


def _secants(moves: Vector, changes: Vector) -> _Secants:
    """Extrapolate two slopes to a move of zero, leaving out one that is missing or undefined."""
    (a, b), (slope_a, slope_b) = moves, changes / moves
    both = np.isfinite(slope_a + slope_b) & (a != b)
    single = np.where(np.isfinite(slope_a), slope_a, slope_b)
    slope = np.where(both, (b * slope_a - a * slope_b) / (b - a), single)
    slope[(a == 0) & (b == 0)] = 0.0  # A fixed variable has no room to be differenced.
    undefined = ~np.isfinite(changes).all(axis=0)
    bend = np.where(both, 2 * a * a * np.abs((slope_a - slope_b) / (a - b)), 0.0)
    change = np.abs(changes).max(axis=0, initial=0.0, where=np.isfinite(changes))
    return _Secants(slope, np.abs(a), change, np.where(undefined, math.inf, bend))


def _merged(where: Mask, these: _Secants, others: _Secants) -> _Secants:
    return _Secants(*np.where(where, these, others))
