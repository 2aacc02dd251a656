"""An iterate with its values."""

import math
from typing import Any

import attrs

from taofw._linalg.space import Space, Vector


@attrs.define(eq=False)
class Point:
    """`fun` and `gradient` belong to `x`. In a complementarity problem, `gradient` is F(x)."""

    x: Vector
    gradient: Vector
    fun: float = math.inf
    """inf wherever the objective or the gradient is not finite, so that no test accepts it."""
    has_gradient: bool = False
    class_values: dict[str, Any] | None = attrs.field(default=None, kw_only=True)
    """What else the problem's class keeps of a point, such as its residuals. Copies of the point
    share it, so replace it whole and never change it in place."""

    @staticmethod
    def empty(space: Space) -> "Point":
        """Room for trial points."""
        return Point(space.empty(), space.empty())

    def swap(self, other: "Point") -> None:
        """Exchange contents without copying: how an iterate accepts a trial point."""
        self.x, other.x = other.x, self.x
        self.gradient, other.gradient = other.gradient, self.gradient
        self.fun, other.fun = other.fun, self.fun
        self.has_gradient, other.has_gradient = other.has_gradient, self.has_gradient
        self.class_values, other.class_values = other.class_values, self.class_values

    def copy_from(self, other: "Point") -> None:
        self.x[:], self.gradient[:] = other.x, other.gradient
        self.fun, self.has_gradient = other.fun, other.has_gradient
        self.class_values = other.class_values

    def in_units(self, unit: Vector) -> "Point":
        """The same point, with x in multiples of `unit`."""
        x, gradient, values = self.x / unit, self.gradient * unit, self.class_values
        return Point(x, gradient, self.fun, self.has_gradient, class_values=values)

    def copy(self) -> "Point":
        x, gradient, values = self.x.copy(), self.gradient.copy(), self.class_values
        return Point(x, gradient, self.fun, self.has_gradient, class_values=values)
