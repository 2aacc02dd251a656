"""The options that several line searches share."""

import math

import attrs

from taofw._options.declare import Options, option


@attrs.frozen
class LimitOptions(Options):
    """The limits of every line search."""

    prefix = "tao_ls"

    maxfev: int = option(100, "Most trial points in one search", within="[1, inf)")
    stepmin: float = option(0.0, "Shortest step", within="[0, inf)")
    stepmax: float = option(math.inf, "Longest step", within="(0, inf]")

    def check(self) -> None:
        self.require_ascending("stepmin", "stepmax")

    def clip(self, step: float) -> float:
        return min(max(step, self.stepmin), self.stepmax)


@attrs.frozen
class DecreaseOptions(Options):
    """Sufficient decrease in the Moré-Thuente and projected searches."""

    prefix = "tao_ls"

    ftol: float = option(1e-4, "Share of the predicted decrease that f must fall", within="(0, 1)")
