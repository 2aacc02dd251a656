"""The scales of the variables, as the iterates show them.

A variable's length is its magnitude, but no more than the distance that it has travelled. So a
far start loosens nothing, nor does an origin that lies far away.
"""

import attrs
import numpy as np

from tao_constrained.problem.consistency import Footprint
from taofw.plugin import Mask, Space, Vector

LEAST_TRAVEL = 1e-6  # Times the tolerance on the gradient, this is a few dozen roundings of x.
_RUN_OFF = 1e8  # After such growth, a slope that falls as 1 / x is within the tolerance.
_SMALLEST = 1e-14  # For a variable that stays at zero: below all the units of promise 1.
_AT_ZERO = 1e-4  # The share of its travel that is the length of a variable which tends to zero.


@attrs.define(eq=False)
class Probe:
    """The change of the Lagrangian's gradient, `slope` at `x`, over the variables' lengths."""

    x: Vector
    slope: Vector
    response: Vector


@attrs.define(eq=False)
class Journey:
    """What the iterates so far have shown."""

    origin: Vector
    first_fun: float
    travel: Vector
    last_step: Vector
    sloped: Mask
    """The variables in which f had a slope at the start."""
    first_terms: Vector | float = 0.0
    """The size of each constraint's terms, and of its violation, at the start."""
    early_funs: list[float] = attrs.Factory(list)
    last: Footprint | None = None
    last_step_agreed: bool = False
    """With the derivatives; of the steps that were long enough to tell."""
    had_odd_step: bool = False
    probe: Probe | None = None
    f_scale: float = 0.0
    """The change of f over the variables' lengths, as last measured."""

    def fall(self, fun: float) -> float:
        """From the first iterates, since f may rise before they are feasible."""
        return max([self.first_fun, *self.early_funs]) - fun

    def reach(self, x: Vector) -> Vector:
        """How far each variable is known to range."""
        travel = np.maximum(self.travel, np.abs(x - self.origin))
        return np.maximum(travel, LEAST_TRAVEL * np.abs(x))

    def lengths(self, space: Space, x: Vector) -> Vector:
        reach = self.reach(x)
        share = np.minimum(np.abs(x) / np.where(reach > 0, reach, 1.0), 1.0)
        # If all variables have shrunk, the start was far, and its distance says nothing of zeros.
        least = _AT_ZERO * max(space.max(share), _AT_ZERO)
        # Beside one that tends to infinity, a variable may be tiny without being zero.
        lengths = reach * np.maximum(share, 0.0 if space.any(self.has_run_off(x)) else least)
        return np.where(self.origin == 0, np.maximum(lengths, _SMALLEST), lengths)

    def has_run_off(self, x: Vector) -> Mask:
        """The variables that have outgrown their start, if that was not zero, and their unit."""
        first = np.where(self.origin == 0, np.inf, np.maximum(np.abs(self.origin), 1.0))
        return np.greater(np.abs(x), _RUN_OFF * first)
