"""The projected search of Moré and Toraldo (1991)."""

from taofw._components.setup import Setup
from taofw._linesearch.backtracking import Backtracking
from taofw._linesearch.options import DecreaseOptions, LimitOptions
from taofw._linesearch.path import Path, Sample

_LEAST, _MOST = 0.01, 0.5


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
