"""The bounds on the variables, and the geometry that methods need of them."""

import math

import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Mask, Space, Vector


class Box:
    """lower <= x <= upper, with infinite entries where there is no bound. Never changed.

    A side given as a number is a read-only broadcast array, which takes no memory.
    """

    def __init__(
        self, space: Space, lower: Vector | float = -math.inf, upper: Vector | float = math.inf
    ) -> None:
        self.space = space
        self.lower, self.upper = (
            side if isinstance(side, np.ndarray) else np.broadcast_to(side, space.local_size)
            for side in (lower, upper)
        )
        present = (lower != -math.inf, upper != math.inf)
        finite = space.sum_each([int(np.count_nonzero(side)) for side in present])
        self.has_lower, self.has_upper = bool(finite[0]), bool(finite[1])
        self.bounded = self.has_lower or self.has_upper

    @np.errstate(all="ignore")
    def validate(self) -> None:
        """Refuse bounds that no point satisfies. Raises on the rank that holds them."""
        if not self.bounded:
            return
        lower, upper = self.lower, self.upper
        if (upper - lower >= 0).all():  # Each fault makes that difference negative or NaN.
            return
        faults = (
            (np.isnan(lower) | np.isnan(upper), "a bound is NaN; write -inf or inf for no bound"),
            (lower > upper, "the lower bound exceeds the upper; swap them or make them equal"),
            ((lower == math.inf) | (upper == -math.inf), "no finite value meets these bounds"),
        )
        for wrong, cause in faults:
            if wrong.any():
                i = int(wrong.argmax())
                raise InputError(
                    f"variable {self.space.offset + i} has lower = {lower[i]:g} and "
                    f"upper = {upper[i]:g}: {cause}"
                )

    def project(self, x: Vector) -> Vector:
        """Move `x`, in place, to the nearest point of the box, and return it."""
        if self.has_lower:
            np.maximum(x, self.lower, out=x)
        if self.has_upper:
            np.minimum(x, self.upper, out=x)
        return x

    def move(self, x: Vector, step: float, direction: Vector, out: Vector) -> Vector:
        """Write the projection of x + step * direction to `out`, which must not be `x`."""
        if step == 1.0:
            return self.project(np.add(x, direction, out=out))
        np.multiply(direction, step, out=out)
        out += x
        return self.project(out)

    def inside(self, x: Vector) -> Mask:
        """The variables that touch no bound."""
        return (x > self.lower) & (x < self.upper)

    def binding(self, x: Vector, gradient: Vector) -> Mask:
        """The variables at a bound that steepest descent does not release."""
        held: Mask = (x <= self.lower) & (gradient >= 0)
        if self.has_upper:
            held |= (x >= self.upper) & (gradient <= 0)
        return held

    def projected_gradient(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient without its binding entries; `gradient` itself if there are no bounds."""
        return gradient * ~self.binding(x, gradient) if self.bounded else gradient

    def natural_residual(self, x: Vector, gradient: Vector) -> Vector:
        """x - clip(x - gradient), in a form that loses no small gradient beside a large x."""
        return np.clip(gradient, x - self.upper, x - self.lower) if self.bounded else gradient

    def breakpoints(self, x: Vector, direction: Vector) -> Vector:
        """The step along `direction` at which each variable meets a bound; inf if never."""
        room = np.where(direction > 0, self.upper, self.lower) - x
        return np.divide(room, direction, out=np.full_like(x, math.inf), where=direction != 0)

    def violation(self, x: Vector) -> float:
        """The distance from `x` to the box."""
        return self.space.norm(x - self.project(x.copy())) if self.bounded else 0.0

    def duals(self, x: Vector, gradient: Vector) -> tuple[Vector, Vector]:
        """The multipliers (lower, upper) of the bounds that `x` has reached; both are >= 0."""
        if not self.bounded:
            return self.space.zeros(), self.space.zeros()
        return (
            np.where(x <= self.lower, np.maximum(gradient, 0.0), 0.0),
            np.where(x >= self.upper, np.maximum(-gradient, 0.0), 0.0),
        )
