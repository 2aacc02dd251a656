"""The search of Moré and Thuente (1994) for a step that meets the strong Wolfe conditions.

It lengthens the step until an interval is known to hold such a step, then shrinks the interval
by safeguarded interpolation. A path that has bent at a bound may have its minimum at a kink,
where no slope is small, so there the weak curvature condition is enough.
"""

import math

import attrs

from taofw._algorithms.linesearch.interpolation import SAFEGUARD, midpoint, next_step
from taofw._algorithms.linesearch.options import DecreaseOptions, LimitOptions
from taofw._algorithms.linesearch.path import NO_DECREASE, TOO_MANY, TOO_SHORT, Path, Sample
from taofw._algorithms.linesearch.path_search import PathSearch
from taofw._options.declare import Options, option
from taofw._plugins.line_search import SearchResult
from taofw._plugins.setup import Setup
from taofw._problem.point import Point

_LEAST_GROWTH, _GROWTH = 1.1, 4.0  # As in MINPACK-2's dcsrch.
_PATIENCE = 6  # Extensions, which make a step over 4,000 times as long, before the growth quickens.
_MOST_GROWTH = 1e8  # About 1 / √ε, so that interpolation can still find the way back.
_BOTTOMLESS = -1e101  # Just past the fall in f at which the stopping test says "unbounded".


@attrs.frozen
class WolfeOptions(Options):
    """The Moré-Thuente search."""

    prefix = "tao_ls"

    gtol: float = option(0.9, "Share of the first slope that may remain", within="(0, 1)")
    rtol: float = option(
        1e-10, "Relative width of the interval of steps at which the search ends", within="[0, 1)"
    )


class Interval:
    """The best step so far and, once a minimizer lies between the two, the other end."""

    def __init__(self, origin: Sample, ftol: float) -> None:
        self.best = origin
        self.other: Sample | None = None
        self._tilt = ftol * origin.slope
        self._widths = (math.inf, math.inf)
        self._growth, self._retreat, self._extensions = _GROWTH, 0.5, 0

    def narrow(self, latest: Sample) -> float:
        """Take in a trial, and return the step to try next."""
        best, other = self.best, self.other
        if latest.rise == math.inf:
            self.other = latest
            self._retreat = max(self._retreat**2, 1e-4) if best.step == 0 else 0.5
            return best.step + self._retreat * (latest.step - best.step)
        # A lower value without sufficient decrease is judged by its height above the Armijo line.
        tilt = self._tilt if latest.step * self._tilt < latest.rise <= best.rise else 0.0
        low, new = _tilted(best, tilt), _tilted(latest, tilt)
        stride = latest.step - best.step
        step = next_step(low, new, other and _tilted(other, tilt), self._farthest(latest, stride))
        if new.rise > low.rise:
            self.other = latest
        else:
            self.best = latest
            if new.slope * stride > 0:
                self.other = best
        if self.other is None:
            least = latest.step + _LEAST_GROWTH * stride
            return step if step > least or (self._extensions == 1 and step > latest.step) else least
        return self._safeguarded(step, *sorted((self.best.step, self.other.step)))

    def is_within(self, rtol: float) -> bool:
        return self._widths[1] <= rtol * self.best.step

    def _farthest(self, latest: Sample, stride: float) -> float:
        # Growing ever faster tells a distant minimum from none in a few evaluations.
        self._extensions += 1
        if self._extensions > _PATIENCE:
            self._growth = min(self._growth**2, _MOST_GROWTH)
        return latest.step + self._growth * stride

    def _safeguarded(self, step: float, left: float, right: float) -> float:
        slow = right - left >= SAFEGUARD * self._widths[0]
        self._widths = (self._widths[1], right - left)
        return step if left < step < right and not slow else midpoint(left, right)


def _tilted(sample: Sample, tilt: float) -> Sample:
    if not tilt:
        return sample
    return sample._replace(rise=sample.rise - tilt * sample.step, slope=sample.slope - tilt)


class MoreThuente(PathSearch):
    """Interpolation towards the strong Wolfe conditions."""

    option_classes = (DecreaseOptions, WolfeOptions, LimitOptions)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.ftol = setup.read(DecreaseOptions).ftol
        self.options = setup.read(WolfeOptions)

    def walk(self, path: Path, step: float) -> SearchResult:
        sample = path.visit(step, gradient=True)
        if self._accepts(sample, path):
            return SearchResult(sample.step)
        return self._refine(sample, path)

    def _accepts(self, sample: Sample, path: Path) -> bool:
        if not (sample.fresh and sample.decreases(self.ftol)):
            return False
        flat = -self.options.gtol * path.origin.slope
        if sample.slope < -flat:
            # The core reports an unbounded objective when it sees such a value.
            bottomless = sample.rise < _BOTTOMLESS * max(1.0, abs(path.start.fun))
            return bottomless or sample.step >= self.limits.stepmax
        return sample.slope <= flat or sample.bent

    def _refine(self, sample: Sample, path: Path) -> SearchResult:
        """Go on from a refused first trial. Short of the Wolfe conditions, settle for decrease."""
        limits, trial = self.limits, path.trial
        interval, outcome = Interval(path.origin, self.ftol), TOO_MANY
        reserve, reserve_step = Point.empty(self.space), 0.0
        while True:
            lowest = trial.fun < min(reserve.fun, path.start.fun - path.noise)
            if lowest and sample.fresh and sample.decreases(self.ftol):
                reserve.swap(trial)
                reserve_step = sample.step
            step = limits.clip(interval.narrow(sample))
            unresolved = not sample.fresh and interval.other and interval.best.step == sample.step
            if unresolved or step == sample.step or interval.is_within(self.options.rtol):
                outcome = TOO_SHORT if step == limits.stepmin else NO_DECREASE
                break
            if not path.trials_left:
                break
            sample = path.visit(step, gradient=True)
            if self._accepts(sample, path):
                return SearchResult(step)
        if not reserve_step:
            return outcome
        trial.swap(reserve)
        return SearchResult(reserve_step)
