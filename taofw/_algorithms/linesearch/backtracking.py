"""What the searches that only ever shorten a step have in common."""

import abc
import math

from taofw._algorithms.linesearch.path import NO_DECREASE, TOO_MANY, TOO_SHORT, Path, Sample
from taofw._algorithms.linesearch.path_search import PathSearch
from taofw._plugins.line_search import SearchResult

_FLATTENED = 0.9  # The curvature condition, at the default of -tao_ls_gtol.


class Backtracking(PathSearch):
    """Shortens the step until it is acceptable, and only then asks for the gradient."""

    @abc.abstractmethod
    def accepts(self, sample: Sample, path: Path) -> bool:
        """Whether a point with a finite value will do."""

    @abc.abstractmethod
    def shortening(self, sample: Sample) -> float:
        """The factor from a refused step to the next."""

    def walk(self, path: Path, step: float) -> SearchResult:
        limits, refuted = self.limits, False
        while path.trials_left:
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
