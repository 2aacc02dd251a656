"""The gradient by differences, one variable after the other.

Steps are relative to max(|x|, 1), which is far too long for a variable whose whole scale is
1e-5: the differences would vanish at a wrong point. So where a small variable's secants bend
enough to spoil its slope, shorter steps are tried for as long as their slopes draw together.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taofw._linalg.space import EPSILON, Vector
from taofw._problem.differences.stencil import stencil, steps
from taofw._problem.point import Point
from taofw._problem.problem import Problem

_STRETCHES = (1, 30, 1000)
_SMALL = 0.1
_SHORTENING, _MOST_SHORTENINGS = 0.1, 14
_ENOUGH = 1e-4
"""The share of a slope by which it may be off."""
_BEYOND_NOISE = 1e-6


class _Estimate(NamedTuple):
    """What one or two secants say of a variable."""

    slope: float
    step: float = 0.0
    bend: float = 0.0
    """The difference between the secants; inf if one is undefined."""


class GradientDifferences:
    """Central or forward differences of `problem`'s objective, less a term that is `left_out`."""

    def __init__(
        self, problem: Problem, left_out: Callable[[Vector], float], *, central: bool
    ) -> None:
        self._left_out = left_out
        self._problem, self._space, self._central = problem, problem.space, central
        self._relative: float = EPSILON ** (1 / 3 if central else 1 / 2)

    def fill(self, point: Point) -> None:
        """Fill the gradient of an evaluated point; with longer steps if rounding hides them all."""
        for stretch in _STRETCHES:
            if self._fill(point, stretch * self._relative):
                break

    def fill_with_doubt(self, point: Point) -> Vector:
        """Fill the gradient, and tell from a second, longer step how far it may be off."""
        coarse = Point(point.x, self._space.empty(), point.fun)
        self._fill(coarse, 3 * self._relative)
        self.fill(point)
        return np.abs(point.gradient - coarse.gradient) + self.rounding_error(point)

    def rounding_error(self, point: Point) -> Vector:
        return _noise(point.fun) / steps(point.x, self._relative)

    def _fill(self, point: Point, relative: float) -> bool:
        """Returns whether f changed at all."""
        space, box, x = self._space, self._problem.box, point.x
        base = point.fun - self._left_out(x)
        probe, changed = Point(x.copy(), space.empty()), False

        @functools.cache
        def sides(shortenings: int) -> tuple[Vector, Vector]:
            return stencil(box, x, relative * _SHORTENING**shortenings, central=self._central)

        def estimate(entry: slice, shortenings: int) -> _Estimate:
            secants = []
            for side in sides(shortenings):
                if move := space.sum(side[entry].sum() - x[entry].sum()):
                    probe.x[entry] = side[entry]
                    self._problem.evaluate(probe, gradient=False)
                    secants.append((move, (probe.fun - self._left_out(probe.x) - base) / move))
            probe.x[entry] = x[entry]
            return _combined(secants)

        for index in range(-space.offset, space.size - space.offset):
            entry = slice(index, index + 1) if index >= 0 else slice(0)
            found, size = estimate(entry, 0), abs(space.sum(x[entry].sum()))
            if self._central and _is_doubtful(found, size):
                found = _shortened(found, functools.partial(estimate, entry), size, point.fun)
            point.gradient[entry] = found.slope
            changed = changed or found.slope != 0 or found.bend != 0
        return changed


def _combined(secants: list[tuple[float, float]]) -> _Estimate:
    """Extrapolate (move, slope) pairs to a move of zero, leaving out undefined ones."""
    if not secants:
        return _Estimate(0.0)  # A fixed variable has no room to be differenced.
    finite = [(move, slope) for move, slope in secants if math.isfinite(slope)]
    step = abs(secants[0][0])
    if len(finite) < len(secants):
        return _Estimate(finite[0][1] if finite else math.nan, step, math.inf)
    (a, slope_a), (b, slope_b) = finite[0], finite[-1]
    slope = slope_a if a == b else (b * slope_a - a * slope_b) / (b - a)
    return _Estimate(slope, step, abs(slope_a - slope_b))


def _is_doubtful(first: _Estimate, size: float) -> bool:
    """Whether the slope would be off if the curvature changed within the variable's own size."""
    possible_error = first.bend * first.step / (max(size, first.step) or 1.0)
    return size < _SMALL and not possible_error <= _ENOUGH * abs(first.slope)


def _shortened(
    coarse: _Estimate, estimate: Callable[[int], _Estimate], size: float, fun: float
) -> _Estimate:
    """The estimate of the step below which rounding costs more than truncation."""
    fine = estimate(1)
    for shortenings in range(2, _MOST_SHORTENINGS):
        change = abs(fine.slope - coarse.slope)
        # Steps that reach across a whole well find the same rise, however long they are.
        overshoots = fine.bend >= coarse.bend and fine.step > _ENOUGH * size > 0
        overshoots &= fine.bend * fine.step > _BEYOND_NOISE * abs(fun)
        blind = overshoots or (coarse.bend == math.inf and size > 0)
        if not fine.step:
            break
        if not blind and change <= _ENOUGH * abs(fine.slope) + _noise(fun) / fine.step:
            break
        finer = estimate(shortenings)
        if not (blind or (finer.bend and abs(finer.slope - fine.slope) < change)):
            break
        coarse, fine = fine, finer
    return coarse


def _noise(fun: float) -> float:
    return 4 * EPSILON * abs(fun)
