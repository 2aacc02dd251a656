"""How exact a problem's functions are, and over what lengths differences of them are taken."""

from typing import Any

import attrs
import numpy as np

from taofw._linalg.space import EPSILON, Space, Vector

ROUNDINGS = 4.0
"""How many times its precision, or its noise, a sum of a few terms may be off."""
_LOCAL = 1e-2  # Over this share of the variables' lengths, a function keeps its size and its noise.
_LEAST_SHARE = 1e-4  # Of a large unit, which may only be that of a far start; four digits remain.


@attrs.define(eq=False)
class Precision:
    """What a solve has learnt of its functions. Checkpoints hold it."""

    epsilon: float = EPSILON
    """The spacing at 1 of the type in which f is returned."""
    gradient_epsilon: float = EPSILON
    """The same for the gradient, or for F."""
    noise: float = 0.0
    """The measured error in f, if that is more than rounding explains."""
    noisy_fun: float = 0.0
    """|f| where it was measured."""
    slope_noise: Vector | float = 0.0
    """The measured error in each entry of the gradient, or of F."""
    has_slope_noise: bool = False
    """Whether that is more than rounding explains."""
    measured_at: Vector | None = None
    least_length: Vector | float = 1.0
    length_share: Vector | float = 1.0
    fitted: bool = False
    """Whether the lengths have been compared with the function."""
    refined: bool = False
    """Whether they have been fit near an answer. Differences are central from then on."""

    def error(self, fun: float) -> float:
        """Of a value of f. Measured noise may be relative, so it is taken to fall with f."""
        size = abs(fun)
        noise = self.noise if size >= self.noisy_fun else self.noise * size / self.noisy_fun
        return max(self.epsilon * size, noise)

    def of_gradient(self, differenced: bool) -> float:
        """Its relative error. Central differences keep two thirds of the digits."""
        return float(self.epsilon ** (2 / 3)) if differenced else self.gradient_epsilon

    def is_stale(self, space: Space, x: Vector, lengths: Vector) -> bool:
        """Whether the noise is unknown at `x`. One point's errors excuse nothing at another."""
        known = self.measured_at
        return known is None or space.any(np.abs(x - known) > _LOCAL * lengths)

    def lengths(self, x: Vector) -> Vector:
        """For each variable, the distance over which the functions change by their own size."""
        return np.maximum(self.length_share * np.abs(x), self.least_length)

    def change_units(self, before: Vector | float, after: Vector | float, *, keep: bool) -> None:
        """Lengths never fit to the function follow the units, unless they are to `keep`."""
        self.measured_at, self.slope_noise = None, 0.0
        if keep or self.fitted:
            self.least_length = self.least_length * before / after
        else:
            self.least_length = np.clip(1 / after, _LEAST_SHARE, 1.0)

    def fit_lengths(self, x: Vector, lengths: Vector) -> None:
        """Take these `lengths` at `x`, where they differ. They grow when x outgrows them."""
        self.fitted, same = True, lengths == self.lengths(x)
        share = lengths / np.maximum(np.abs(x), lengths)
        self.length_share = np.where(same, self.length_share, share)
        self.least_length = np.where(same, self.least_length, lengths)


def epsilon_of(value: Any) -> float:
    """Of the floating-point type of a number or an array, and at least that of float64."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or dtype == np.float64 or getattr(dtype, "kind", "") != "f":
        return EPSILON
    return max(float(np.finfo(dtype).eps), EPSILON)


def shortest_step(x: Vector, epsilon: float) -> Vector:
    """A step that rounding changes by 1e-4 of itself; in a short type, by 3 √ε."""
    return min(1e4 * epsilon, float(np.sqrt(epsilon)) / 3) * np.abs(x)
