"""The manual's rules for the next trust-region radius."""

import bisect
import math
from collections.abc import Sequence

import attrs


@attrs.frozen
class TieredRule:
    """Scales the radius by one of five factors, according to where a score lies."""

    thresholds: Sequence[float]
    factors: Sequence[float]

    def next_radius(self, radius: float, norm: float, score: float) -> float:
        """After a step of length `norm`; NaN is the worst score."""
        tier = 0 if math.isnan(score) else bisect.bisect_right(self.thresholds, score)
        factor = self.factors[tier]
        if tier < 2:
            return factor * min(radius, norm)
        return factor * radius if tier == 2 else max(radius, factor * norm)


@attrs.frozen
class InterpolationRule:
    """Finds where the model would be off by the share theta (Sartenaer 1997).

    Along the step, f is taken to be the parabola with its two values and its first slope.
    """

    mu1: float
    mu2: float
    gamma1: float
    gamma2: float
    gamma3: float
    gamma4: float
    theta: float

    def factor(self, descent: float, predicted: float, actual: float, misfit: float) -> float:
        """For a step d with `descent` = -gᵀd, whose reduction is off by the share `misfit`."""
        if not math.isfinite(actual + misfit):
            return self.gamma1
        s = self.theta * descent
        below = (
            s + (1 - self.theta) * predicted - actual,
            s - (1 + self.theta) * predicted + actual,
        )
        candidates = [s / value if value else math.inf for value in below]
        larger = max(candidates)
        if misfit <= self.mu1:
            return self.gamma3 if larger < 1 else min(larger, self.gamma4)
        if misfit <= self.mu2:
            return min(max(larger, self.gamma2), self.gamma3)
        shrinking = [value for value in candidates if self.gamma1 <= value < 1]
        return max(shrinking, default=self.gamma1 if larger < 1 else self.gamma2)

    def next_radius(
        self, radius: float, norm: float, descent: float, predicted: float, actual: float
    ) -> float:
        """After a step of length `norm`. Doing better than predicted counts as agreement."""
        misfit = 1 - actual / predicted if predicted > 0 else math.inf
        factor = self.factor(descent, predicted, actual, misfit)
        if misfit > self.mu2:
            return min(factor, self.gamma2) * min(radius, norm)
        return factor * min(radius, norm) if factor < 1 else max(radius, factor * norm)
