"""The trust region, and the resolution below which its radius does not fall (Powell 2009).

The resolution is lowered only when the models have failed with all their points nearby. If their
errors then do not shrink, these are noise, and the models start afresh further apart, as in DFO-LS.
"""

import math

import attrs

POOR, GOOD = 0.1, 0.7  # Shares of the predicted fall (Powell 2009).
_REFINEMENT = 0.1  # Of the resolution (the same).
_NEAR = 1.5  # A radius within this factor of the resolution is set to it (the same).
_GROWTH, _OVERSHOOT = 2.0, 4.0  # Of the radius and of the step (Cartis and Roberts 2019).
_TINY_STEP = 0.01  # Of the radius. After such steps it shrinks, so that far points are replaced.
_FAR = 10.0  # Times the resolution.
_FINEST = 1e-8  # Of the first resolution; finer differences are mostly rounding.
_NO_BETTER = 0.2  # A smooth model's error falls by 0.01 with a refinement, and noise not at all.
_SLIGHT = 0.1  # Of the residuals. A larger error must persist twice to be taken for noise.
_RESTART_WIDTH = 100.0  # Times the resolution at which noise was met.
_FRUITFUL, _MOST_FRUITLESS = 0.99, 3


@attrs.define(eq=False)
class Region:
    """Lengths are in units of the variables' first moves."""

    radius: float
    resolution: float = 1.0
    miss: float = 0.0
    """The models' error in the last step."""
    misses: list[float] = attrs.Factory(list)
    """That error at the end of each resolution so far."""
    restarted_at: float = math.inf
    fruitless: int = 0
    is_spent: bool = False
    """Whether the models can do no more."""

    @property
    def far(self) -> float:
        """The distance beyond which a point spoils the models."""
        return max(2 * self.radius, _FAR * self.resolution)

    def resize(self, ratio: float, length: float) -> None:
        """After a step of this `length`, which gained this share of its predicted fall."""
        if ratio < POOR:
            radius = min(self.radius / 2, length)
        elif ratio <= GOOD or length < _TINY_STEP * self.radius:
            radius = max(self.radius / 2, length)
        else:
            radius = max(_GROWTH * self.radius, _OVERSHOOT * length)
        self.radius = radius if radius > _NEAR * self.resolution else self.resolution

    def shrink(self) -> None:
        self.radius = max(self.resolution, _REFINEMENT * self.radius)

    def refine(self, cost: float) -> bool:
        """Lower the resolution, or raise it at noise. Returns whether to sample afresh."""
        self.misses, self.miss = self.misses + [self.miss] * (self.miss > 0), 0.0
        if self.resolution <= _FINEST:
            self.is_spent = True
        elif self._meets_noise(cost):
            self.fruitless = self.fruitless + 1 if cost > _FRUITFUL * self.restarted_at else 0
            self.is_spent = self.fruitless >= _MOST_FRUITLESS
            self.radius = self.resolution = min(1.0, _RESTART_WIDTH * self.resolution)
            self.restarted_at, self.misses = cost, []
            return True
        else:
            self.radius, self.resolution = self.resolution / 2, _REFINEMENT * self.resolution
        return False

    def _meets_noise(self, cost: float) -> bool:
        persists = [self.misses[-1] > _NO_BETTER * old for old in self.misses[-3:-1]]
        if not (persists and persists[-1]):
            return False
        return persists == [True, True] or self.misses[-1] < _SLIGHT * math.sqrt(2 * cost)
