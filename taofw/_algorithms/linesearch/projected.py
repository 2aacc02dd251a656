"""The projected search of Moré and Toraldo (1991)."""

from taofw._algorithms.linesearch.backtracking import Backtracking
from taofw._algorithms.linesearch.options import DecreaseOptions, LimitOptions
from taofw._algorithms.linesearch.path import Path, Sample
from taofw._plugins.setup import Setup

_LEAST, _MOST = 0.01, 0.5  # At least halve the step, but trust the parabola for only two digits.


class Projected(Backtracking):
    """Backtracking to the minimizer of an interpolating parabola."""

    option_classes = (DecreaseOptions, LimitOptions)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.ftol = setup.read(DecreaseOptions).ftol

    def accepts(self, sample: Sample, path: Path) -> bool:
        return sample.decreases(self.ftol)

    def shortening(self, sample: Sample) -> float:
        if not sample.rise > sample.predicted < 0:
            return _MOST
        minimizer = sample.predicted / (2 * (sample.predicted - sample.rise))
        return min(max(minimizer, _LEAST), _MOST)
