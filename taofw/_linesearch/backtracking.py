"""What the searches that only ever shorten a step have in common."""

import abc
import math

from taofw._components.line_search import LineSearch, Objective, SearchResult
from taofw._components.setup import Setup
from taofw._linalg.space import Vector
from taofw._linesearch.options import LimitOptions
from taofw._linesearch.path import NO_DECREASE, TOO_MANY, TOO_SHORT, UPHILL, Path, Sample
from taofw._problem.point import Point

_FLATTENED = 0.9


class Backtracking(LineSearch):
    """Shortens the step until it is acceptable, and only then asks for the gradient."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.limits = setup.read(LimitOptions)

    def begin(self, start: Point, step: float) -> float:
        """The first step to try, given the one that the method proposes."""
        return step

    @abc.abstractmethod
    def accepts(self, sample: Sample, path: Path) -> bool:
        """Whether a point with a finite value will do."""

    @abc.abstractmethod
    def shortening(self, sample: Sample) -> float:
        """The factor from a refused step to the next."""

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
        path, limits = Path(self.space, objective, start, direction, trial, slope), self.limits
        if not path.descends:
            return UPHILL
        step, refuted = limits.clip(self.begin(start, step)), False
        for _ in range(limits.maxfev):
            sample = path.visit(step, gradient=False)
            if path.exhausted:
                return NO_DECREASE
            # Where f has spoken against longer steps, a wrong gradient would pass any test that
            # rests on slopes alone. A right one flattens towards the minimum in between.
            if refuted and sample.slope < _FLATTENED * path.origin.slope:
                return NO_DECREASE
            usable = sample.fresh and sample.rise < math.inf
            if usable and self.accepts(sample, path) and path.complete():
                return SearchResult(step)
            if step <= limits.stepmin:
                return TOO_SHORT
            refuted = refuted or path.noise < sample.rise < math.inf
            step = limits.clip(step * self.shortening(sample))
        return TOO_MANY
