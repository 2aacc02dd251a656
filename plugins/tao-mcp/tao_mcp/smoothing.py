"""Smoothing (Kanzow 1996): the way past a free boundary that moves one cell a step.

Newton's model pins a variable to its bound until its own F changes sign, so on a grid the number
of steps grows with the resolution. With the kink of φ rounded off nothing is pinned. When steps
keep gaining little, the method therefore follows the solutions of the smoothed equations while
their width shrinks to nothing.
"""

import math

import attrs
import numpy as np

from tao_mcp.equations import Equations
from taofw.plugin import Point, State

_LONG_STEP, _NARROW = 0.5, 0.15  # At most one halving; as an interior method cuts its barrier.
_SHORT_STEP, _WIDEN = 0.2, 2.0  # Three halvings or more; widen gently, not to undo the narrowing.
_NEGLIGIBLE, _WIDEST = 1e-6, 4.0  # Of the first width: the kink is back, or the path is lost.
_MOST_STEPS = 30  # Four times what narrowing to a negligible width takes at best.
_AGAIN_BELOW = 0.01  # Without such a gain since the last time, it would only repeat itself.


@attrs.define
class Smoothing:
    """The width of the rounding, which is zero for the true Φ."""

    width: float = 0.0
    first_width: float = math.inf
    steps_left: int = 0

    @property
    def active(self) -> bool:
        return self.width > 0

    def begin(self, point: Point, plain: Equations) -> None:
        """Start, unless there are no kinks or little has changed since the last time."""
        if plain.box.bounded:
            width = plain.box.space.max(np.abs(plain.residual(point)))
            if width < _AGAIN_BELOW * self.first_width:
                self.width, self.first_width, self.steps_left = width, width, _MOST_STEPS

    def perturb(self, plain: Equations) -> Equations:
        return attrs.evolve(plain, width=self.width)

    def review(self, state: State, plain: Equations) -> None:
        """Take note of a step. A short one shows that the width shrank too fast to be followed."""
        self.steps_left -= 1
        if state.step_length >= _LONG_STEP:
            self.width *= _NARROW
        elif state.step_length < _SHORT_STEP:
            self.width *= _WIDEN
        lost = state.step_length == 0 or self.steps_left == 0
        if lost or not _NEGLIGIBLE <= self.width / self.first_width <= _WIDEST:
            self.width = 0.0
