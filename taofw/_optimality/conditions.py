"""The optimality conditions at a point, as one complementarity problem in z = (x, multipliers).

A multiplier is then a variable like any other. Its slope is its constraint's distance from the
limit, and an inactive constraint is one whose multiplier is held at the bound zero.
"""

import functools
import math

import numpy as np

from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.space import Mask, Vector
from taofw._problem.box import Box
from taofw._problem.differences.stencil import box_around
from taofw._problem.optimality_system import ConstraintRows, OptimalitySystem
from taofw._problem.point import Point
from taofw._problem.precision import ROUNDINGS
from taofw._problem.problem_class import ProblemClass


class Conditions:
    """`sense * slope` presses z against the `box`. The first `variables` entries of z are x."""

    def __init__(
        self, problem: ProblemClass, point: Point, system: OptimalitySystem | None = None
    ) -> None:
        self.problem, self.point, self.variables = problem, point, problem.space.local_size
        self.system = system = system or problem.optimality_system(point)
        self.rows, self.x = system.constraints, point.x
        self.space, self.z, self.slope, self.box = problem.space, point.x, system.slope, system.box
        self.known_error = system.error + ROUNDINGS * problem.precision.slope_noise
        """Of each entry of the slope, beyond what rounding z explains."""
        self.sense: Vector | float = 1.0
        if self.rows is not None:
            self._add(self.rows)

    @functools.cached_property
    def backend(self) -> Backend:
        """For matrices on the `space` of z."""
        own = self.problem.backend
        return own if self.rows is None else own.resized(self.z.size)

    @functools.cached_property
    def row_magnitudes(self) -> LinearMap:
        """|J|."""
        assert self.rows is not None
        return self.rows.magnitudes or self.rows.jacobian.estimated_magnitudes()

    def join(self, of_x: Vector, v: Vector, jacobian: LinearMap | None = None) -> Vector:
        """[[H, Jᵀ], [J, 0]] v, given H's part of the product."""
        if self.rows is None:
            return of_x
        jacobian, n = jacobian or self.rows.jacobian, self.variables
        return np.concatenate(
            (of_x + jacobian.multiply_transposed(v[n:]), jacobian.multiply(v[:n]))
        )

    def padded(self, of_x: Vector) -> Vector:
        """With zeros for the multipliers."""
        return of_x if self.rows is None else np.concatenate((of_x, 0 * self.rows.values))

    def at_upper(self) -> Mask:
        """The unknowns whose nearer bound is the upper; of two equal ones, that which presses."""
        below, above = self.z - self.box.lower, self.box.upper - self.z
        return np.where(above == below, self.sense * self.slope < 0, above < below)

    def evaluate(self, x: Vector, *, gradient: bool = True) -> Point:
        """At the projection of `x`, whose array it takes over."""
        point = Point(box_around(self.system.box, self.x).project(x), self.problem.space.empty())
        self.problem.local_model().evaluate(point, gradient)
        return point

    def at(self, point: Point, multipliers: Vector | None = None) -> "Conditions | None":
        """At another evaluated point, by default with these multipliers; None if undefined."""
        if point.fun < math.inf:
            self.problem.local_model().complete(point)
        if point.fun == math.inf:
            return None
        if (rows := self.rows) is not None:
            multipliers = rows.multipliers if multipliers is None else multipliers
            # Where f is stationary by itself, zeros prove it, and add no curvature.
            rows.set_multipliers(point, multipliers * self.space.any(point.gradient != 0))
        moved = Conditions(self.problem, point)
        return moved if self.space.all(np.isfinite(moved.slope)) else None

    def decrease(self, trial: Point) -> tuple[float, float]:
        """How much lower the merit function is at `trial`, and how much of that means nothing.

        The merit function is f, or with constraints the Lagrangian for these multipliers.
        """
        if trial.fun == math.inf:
            return -math.inf, 0.0
        if self.system.residuals is not None:
            return self.system.residuals.decrease(trial)
        decrease, rows = self.point.fun - trial.fun, self.rows
        if rows is not None and rows.values_at is not None:
            decrease -= self.space.dot(rows.multipliers, rows.values_at(trial) - rows.values)
        return decrease, self.merit_error

    @functools.cached_property
    def merit_error(self) -> float:
        """That of rounding f and x, or of noise."""
        space, precision, point = self.problem.space, self.problem.precision, self.point
        terms = abs(point.fun) + space.dot(np.abs(point.gradient), np.abs(self.x))
        error = ROUNDINGS * max(precision.epsilon * terms, precision.noise)
        if self.rows is not None:
            error += space.dot(np.abs(self.rows.multipliers), self.rows.error)
        return error

    def _add(self, rows: ConstraintRows) -> None:
        """Each constraint counts with its nearer limit."""
        y, values, limits = rows.multipliers, rows.values, rows.limits
        is_upper = limits.upper - values <= values - limits.lower
        limit = np.where(is_upper, limits.upper, limits.lower)
        is_equation, exists = limits.lower == limits.upper, np.isfinite(limit)
        least = np.where(is_equation | (exists & ~is_upper), -math.inf, 0.0)
        most = np.where(is_equation | (exists & is_upper), math.inf, 0.0)
        ones = np.ones(self.variables)
        self.z = np.concatenate((self.z, y))
        self.space = self.space.resized(self.z.size)
        self.slope = np.concatenate((self.slope, np.where(exists, values - limit, 0.0)))
        self.sense = np.concatenate((ones, -np.ones_like(y)))
        self.known_error = np.concatenate((self.known_error * ones, rows.error))
        sides = np.concatenate((self.box.lower, least)), np.concatenate((self.box.upper, most))
        self.box = Box(self.space, *sides)
