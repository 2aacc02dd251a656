"""Armijo's rule, and its non-monotone form by Grippo, Lampariello and Lucidi (1986)."""

import attrs

from taofw._algorithms.linesearch.backtracking import Backtracking
from taofw._algorithms.linesearch.options import LimitOptions
from taofw._algorithms.linesearch.path import Path, Sample
from taofw._options.declare import Options, option
from taofw._plugins.setup import Setup
from taofw._problem.point import Point


@attrs.frozen
class ArmijoOptions(Options):
    """The Armijo search."""

    prefix = "tao_armijo"

    alpha: float = option(1.0, "First step, as a multiple of the method's", within="(0, inf)")
    beta: float = option(0.5, "Factor that shortens a refused step", within="(0, 1)")
    sigma: float = option(1e-4, "Share of the predicted decrease that f must fall", within="(0, 1)")
    memory_size: int = option(
        1, "Decrease is measured from the largest of this many recent values", within="[1, inf)"
    )


class Armijo(Backtracking):
    """Backtracking by a fixed factor, monotone or not."""

    option_classes = (ArmijoOptions, LimitOptions)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(ArmijoOptions)

    def begin(self, start: Point, step: float) -> float:
        self.memory.recent = [*self.memory.recent, start.fun][-self.options.memory_size :]
        return self.options.alpha * step

    def accepts(self, sample: Sample, path: Path) -> bool:
        return sample.decreases(self.options.sigma, max(self.memory.recent) - path.start.fun)

    def shortening(self, sample: Sample) -> float:
        return self.options.beta
