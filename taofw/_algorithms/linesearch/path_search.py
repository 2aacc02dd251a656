"""What all built-in searches do around their own rule: set up the path, and learn f's noise.

An f that is a small difference of large terms has far more error than its size suggests. That
shows when a search fails, in the scatter of its last, nearly equal points. The search is then
repeated with slopes in place of such small differences, and so are the later ones.
"""

import abc
import math

import attrs

from taofw._algorithms.linesearch.options import LimitOptions
from taofw._algorithms.linesearch.path import UPHILL, Path
from taofw._linalg.space import Vector
from taofw._plugins.line_search import LineSearch, Objective, SearchResult
from taofw._plugins.setup import Setup
from taofw._problem.point import Point

_ROUNDING = 1e-13  # About 500 ε: the relative error of an f that is a long sum.
_PEAK = 5.0  # The difference of two values is seldom off by more than this many errors.
# Errors beyond these shares of f, now and at the first search, are no longer put down to noise.
_MOST_NOISE, _MOST_NOISE_OF_FIRST = 1e-6, 1e-9


@attrs.define
class Experience:
    """What the searches of one solve have seen of f."""

    first: float = math.nan
    noise: float = 0.0
    recent: list[float] = attrs.Factory(list)
    """The values at the latest starts, for a non-monotone search."""


class PathSearch(LineSearch):
    """A line search that is given by its way to `walk` a path."""

    memory: Experience

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.limits = setup.read(LimitOptions)
        self.memory = Experience()

    def reset(self, recycle: bool) -> None:
        self.memory = Experience()

    def begin(self, start: Point, step: float) -> float:
        """The first step to try, given the one that the method proposes."""
        return step

    @abc.abstractmethod
    def walk(self, path: Path, step: float) -> SearchResult:
        """Search a descending path, from `step` on, while it has trials left."""

    def search(
        self,
        objective: Objective,
        start: Point,
        direction: Vector,
        trial: Point,
        *,
        step: float = 1.0,
        slope: float | None = None,
    ) -> SearchResult:
        path, memory = Path(self.space, objective, start, direction, trial, slope), self.memory
        if not -math.inf < path.origin.slope < 0:
            return UPHILL
        if math.isnan(memory.first):
            memory.first = start.fun
        step = self.begin(start, step)
        path.noise, path.trials_left = self._noise(start.fun), self.limits.maxfev
        result = self.walk(path, self.limits.clip(step))
        if result.failure:
            memory.noise = max(memory.noise, 10 * path.scatter())
            if self._noise(start.fun) > 2 * path.noise and path.trials_left:
                path.noise = self._noise(start.fun)
                # Slightly shorter, since no point is evaluated twice.
                result = self.walk(path, self.limits.clip(0.99 * step))
        return result

    def _noise(self, fun: float) -> float:
        memory = self.memory
        known = max(_ROUNDING * abs(fun), _PEAK * self.problem.precision.error(fun))
        if not memory.noise:
            return known
        most = _MOST_NOISE * abs(fun) + _MOST_NOISE_OF_FIRST * abs(memory.first)
        return max(known, min(memory.noise, most))
