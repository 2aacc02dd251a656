"""Proximal perturbation (Billups and Ferris 1997): the way out of a false minimum of Ψ.

F is replaced by F + pull (x - centre), which for a strong pull has a solution near the centre.
That solution becomes the next centre, with a weaker pull. The centres follow the flow x' = -F(x),
uphill in Ψ if need be, until Ψ is clearly below its value where the method was stuck. For a
monotone F they converge to a solution. The sign of an equation without bounds is arbitrary, so
every other attempt reverses those.
"""

import math

import attrs
import numpy as np

from tao_mcp.equations import Equations
from tao_mcp.jacobian import GAIN
from taofw.plugin import Box, Point, Space, State, Vector

_ATTEMPTS = 3  # One for each sign of the free equations, and the first again from where they led.
_STEPS_AN_ATTEMPT = 45  # So that a problem without a solution is given up in a few hundred steps.
_STEPS_A_CENTRE = 4  # Newton's method needs no more if the pull is strong enough.
_FIRST_PULL = GAIN  # Makes the scaled Jacobian diagonally dominant, and so F monotone.
_LEAST_PULL = 1e-6 * GAIN  # Still keeps a singular Jacobian regular.
_WEAKEN, _STRENGTHEN = 0.3, 3.0  # Half a decade.
_FORGET = 0.9  # A pull that failed is tried again after some ten successes.
_SOLVED = 0.3  # A centre is only a waypoint, so a rough solution will do.
_CLEARLY_BELOW = 0.9  # Less of a fall is the same trap again.
_ESCAPED = 0.1  # So far below the trap, descent cannot lead back into it.


@attrs.define(eq=False)
class Recovery:
    """Where the method was stuck, and the perturbation that is to free it."""

    trap: Point = attrs.Factory(lambda: Point.empty(Space(0)))
    """The lowest point at which the method has been stuck."""
    attempts: int = 0
    """Since the trap was last clearly lower."""
    steps_left: int = 0
    pull: float = 0.0
    too_weak: float = 0.0
    """The latest pull that failed, fading with each success."""
    centre: Point = attrs.Factory(lambda: Point.empty(Space(0)))
    steps_here: int = 0

    @property
    def active(self) -> bool:
        return self.pull > 0

    def improves_on_trap(self, point: Point, plain: Equations) -> bool:
        return not self.attempts or plain.norm(point) < _CLEARLY_BELOW * plain.norm(self.trap)

    def begin(self, point: Point, plain: Equations) -> bool:
        """Make `point`, where the method is stuck, the centre; False if all attempts are spent."""
        if self.improves_on_trap(point, plain):
            self.trap, self.attempts = _copy(point), 0
        self.attempts += 1
        if self.attempts > _ATTEMPTS:
            return False
        self.steps_left, self.too_weak = _STEPS_AN_ATTEMPT, 0.0
        self._recentre(point, _FIRST_PULL)
        return True

    def perturb(self, plain: Equations) -> Equations:
        scale = plain.scale if self.attempts % 2 else plain.scale * _reversal(plain.box)
        return Equations(plain.box, scale, self.pull, self.centre.x)

    def review(self, point: State, plain: Equations) -> None:
        """Take note of a step to `point`, and take it back if the pull was too weak to guide it."""
        self.steps_left -= 1
        self.steps_here += 1
        perturbed, centre = self.perturb(plain), self.centre
        with_the_flow = plain.box.space.dot(perturbed.function(centre), point.x - centre.x) < 0
        if self.steps_left <= 0 or plain.norm(point) < _ESCAPED * plain.norm(self.trap):
            self.pull = 0.0
        elif not (point.step_length and with_the_flow):
            point.copy_from(centre)
            self.too_weak = self.pull
            self._recentre(point, _STRENGTHEN * self.pull)
        elif perturbed.norm(point) <= _SOLVED * perturbed.norm(centre):
            self.too_weak *= _FORGET
            weaker = max(_WEAKEN * self.pull, math.sqrt(self.too_weak * self.pull), _LEAST_PULL)
            self._recentre(point, weaker)
        elif self.steps_here >= _STEPS_A_CENTRE:
            self._recentre(point, _STRENGTHEN * self.pull)

    def _recentre(self, point: Point, pull: float) -> None:
        self.centre, self.pull, self.steps_here = _copy(point), pull, 0


def _copy(point: Point) -> Point:
    return Point(point.x.copy(), point.gradient.copy(), point.fun, has_gradient=True)


def _reversal(box: Box) -> Vector:
    return np.where((box.lower == -math.inf) & (box.upper == math.inf), -1.0, 1.0)
