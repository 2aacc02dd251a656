"""How fast ‖Φ‖ falls, which tells when to solve more exactly and when to change course."""

import math

import attrs

from taofw.plugin import forcing_term

# Tight for a forcing term, as a rough step misplaces the free boundary; six digits are plenty.
_LOOSEST, _TIGHTEST = 1e-2, 1e-6
_WEAK, _WEAK_STEPS = 0.7, 3  # Twice the 1/e that Newton's method leaves even at a multiple root.
_PROGRESS, _PATIENCE = (
    0.95,
    6,
)  # Twice the weak steps, so that the central path gets its turn first.


@attrs.define
class Progress:
    """A record of the steps since the last perturbation. Ratios outlast a change of scale."""

    forcing: float = _LOOSEST
    """The relative residual for the next Newton system, after Eisenstat and Walker (1996)."""
    weak_steps: int = 0
    """In a row."""
    excess: float = 1.0
    """‖Φ‖ over its value when it last fell clearly, which was `idle_steps` steps ago."""
    idle_steps: int = 0

    @property
    def crawling(self) -> bool:
        return self.weak_steps >= _WEAK_STEPS

    @property
    def faltering(self) -> bool:
        """The last step gained next to nothing, or little where the ones before had gained much."""
        return self.idle_steps > 0 or 0 < self.weak_steps <= _WEAK_STEPS

    @property
    def stuck(self) -> bool:
        return self.idle_steps >= _PATIENCE

    @staticmethod
    def at_a_crawl() -> "Progress":
        return Progress(weak_steps=_WEAK_STEPS)

    def record(self, before: float, after: float) -> None:
        ratio = after / before if before else math.inf
        self.forcing = forcing_term(ratio, loosest=_LOOSEST, tightest=_TIGHTEST)
        self.weak_steps = self.weak_steps + 1 if ratio > _WEAK else 0
        self.excess *= ratio
        self.idle_steps += 1
        if self.excess < _PROGRESS:
            self.excess, self.idle_steps = 1.0, 0
