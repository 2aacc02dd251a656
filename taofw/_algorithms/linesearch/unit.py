"""No search at all."""

from taofw._algorithms.linesearch.backtracking import Backtracking
from taofw._algorithms.linesearch.options import LimitOptions
from taofw._algorithms.linesearch.path import Path, Sample


class Unit(Backtracking):
    """The step that the method proposes, even if f rises; halved only at NaN or Inf."""

    option_classes = (LimitOptions,)

    def accepts(self, sample: Sample, path: Path) -> bool:
        return True

    def shortening(self, sample: Sample) -> float:
        return 0.5
