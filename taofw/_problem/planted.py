"""Tiny problems with a planted solution, and the measures that judge an answer to them.

Every rank holds the whole problem, and nothing here uses the solver's own arithmetic.
"""

import math
from typing import Self

import attrs
import numpy as np

from taofw._linalg.space import Vector

_INF = math.inf
# Each variable's lower, upper, solution, multiplier and start. No bound is a binary fraction,
# so that a step computed to land on one can miss it by an ulp.
_VARIABLES = np.array(
    [
        (-0.7, 2.3, 0.6, 0.0, 1.9),
        (0.1, _INF, 0.1, 0.8, 1.3),
        (-_INF, _INF, -1.2, 0.0, 0.4),
        (-1.9, 1 / 3, 1 / 3, -1.1, -1.4),
        (-_INF, 2.1, 1.4, 0.0, -0.3),
    ]
)


@attrs.frozen(eq=False, kw_only=True)
class Planted:
    """f = shift + scale Σ (d (A d / 2 + pull) + quartic d⁴ / 4 + kink |d|), d = x - solution.

    With an unsymmetric A, the formula for the gradient is the F of a complementarity problem.
    """

    matrix: Vector
    pull: Vector
    solution: Vector
    x0: Vector
    lower: Vector
    upper: Vector
    quartic: float
    kink: float = 0.0
    scale: float = 1.0
    shift: float = 0.0
    unit: Vector | float = 1.0
    """By which d is divided."""
    equation_scale: Vector | float = 1.0
    """One factor for each variable, for the classes that have equations."""

    def value(self, x: Vector) -> float:
        d = (x - self.solution) / self.unit
        terms = d * (self.matrix @ d / 2 + self.pull) + self.kink * np.abs(d)
        return self.shift + self.scale * float(np.sum(terms + self.quartic * d * d * d * d / 4))

    def gradient(self, x: Vector) -> Vector:
        d = (x - self.solution) / self.unit
        slopes = self.pull + self.quartic * d * d * d + np.copysign(self.kink, d)
        gradient: Vector = self.scale * self.equation_scale * (self.matrix @ d + slopes) / self.unit
        return gradient

    def hessian(self, x: Vector) -> Vector:
        d, rows = (x - self.solution) / self.unit, self.scale * self.equation_scale / self.unit
        hessian: Vector = (self.matrix + np.diag(3 * self.quartic * d * d)) / self.unit
        return np.asarray(np.reshape(rows, (-1, 1)) * hessian)

    def contains(self, x: Vector) -> bool:
        return bool(np.all((self.lower <= x) & (x <= self.upper)))

    def projected_gradient(self, x: Vector) -> Vector:
        g = self.gradient(x)
        g = np.where(x <= self.lower, np.minimum(g, 0.0), g)
        return np.where(x >= self.upper, np.maximum(g, 0.0), g)

    def natural_residual(self, x: Vector) -> Vector:
        return np.maximum(x - self.upper, np.minimum(x - self.lower, self.gradient(x)))

    def moved(self, distance: Vector | float) -> Self:
        """The same problem and start, with the solution and the bounds elsewhere."""
        solution, lower, upper = (v + distance for v in (self.solution, self.lower, self.upper))
        return attrs.evolve(self, solution=solution, lower=lower, upper=upper)

    def in_units(self, unit: Vector) -> Self:
        """The same problem, with each variable multiplied by its `unit`."""
        names = ("solution", "x0", "lower", "upper", "unit")
        return attrs.evolve(self, **{name: getattr(self, name) * unit for name in names})

    def stiffened(self) -> Self:
        """The same solution, with a coupling that takes any method several iterations."""
        size = self.x0.size
        coupling = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
        return attrs.evolve(self, matrix=self.matrix + 30 * coupling @ coupling)

    def fixing(self, count: int) -> Self:
        """The same solution, with equal bounds on the first `count` variables."""
        fixed = np.arange(self.x0.size) < count
        lower, upper = (np.where(fixed, self.solution, side) for side in (self.lower, self.upper))
        return attrs.evolve(self, lower=lower, upper=upper)


def planted(size: int, *, bounded: bool, quadratic: bool, symmetric: bool) -> Planted:
    """A strictly convex, or strongly monotone, problem."""
    lower, upper, solution, pull, x0 = np.resize(_VARIABLES, (size, 5)).T.copy()
    if not bounded:
        lower[:], upper[:], pull[:] = -_INF, _INF, 0.0
    below, above = (0.6, 0.6) if symmetric else (0.9, 0.3)
    matrix = np.diag(2 + 0.7 * (np.arange(size) % 5))
    matrix -= below * np.eye(size, k=-1) + above * np.eye(size, k=1)
    quartic = 0.0 if quadratic else 0.5
    return Planted(
        matrix=matrix,
        pull=pull,
        solution=solution,
        x0=x0,
        lower=lower,
        upper=upper,
        quartic=quartic,
    )
