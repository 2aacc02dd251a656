"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as a problem with bounds only.

    L = f + Σ λ w + ½ penalty w²,    w = c - clip(c + λ / penalty, lower, upper)

Its gradient is that of the Lagrangian with the multipliers y = λ + penalty w. The inner method
sees L and x in the units of `Scales`.
"""

import math

import attrs
import numpy as np

from tao_constrained.problem.constrained import Constrained
from tao_constrained.scaling import Scales
from taofw.plugin import Box, MatrixFree, Operator, Point, Problem, QuadraticProblem, Traits, Vector

_ATTAINABLE = 0.03  # Of a bound on the rounding: the errors seldom add up.


class Subproblem(Problem):
    """Each of its points carries the point of the user's problem that it stands for."""

    def __init__(self, problem: Problem, *, has_hessian: bool) -> None:
        super().__init__(problem.space, problem.counters)
        self.traits = Traits(size=problem.space.size, bounded=True, has_hessian=has_hessian)
        self.box = problem.box

    def pose(
        self, problem: Constrained, start: Point, scales: Scales, penalties: Vector, *, with_f: bool
    ) -> None:
        """λ is the multipliers of `start`. Without f and λ, L measures the violation alone."""
        self._problem, self._scales, self._penalties = problem, scales, penalties
        self._weight = float(with_f)
        self._multipliers = self._weight * problem.multipliers(start)
        self.box = Box(self.space, problem.box.lower / scales.x, problem.box.upper / scales.x)
        learnt = problem.learnt
        self.precision.epsilon = max(learnt.objective.relative, learnt.constraints.relative)
        self.start = Point(start.x / scales.x, self.space.empty())
        self._take_value(self.start, start.copy())
        self.complete(self.start)

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        outer = Point(point.x * self._scales.x, self.space.empty())
        self._problem.evaluate(outer, gradient)
        self._take_value(point, outer)
        if gradient:
            self.complete(point)

    def complete(self, point: Point) -> None:
        if point.has_gradient or point.fun == math.inf:
            return
        problem, outer = self._problem, self.outer(point)
        problem.complete(outer)
        if outer.fun < math.inf:
            pull = problem.jacobian(outer).multiply_transposed(self.estimate(outer))
            point.gradient[:] = self._weight * outer.gradient + pull
            point.gradient *= self._scales.x / self._scales.f
        point.has_gradient = outer.fun < math.inf and self.space.all(np.isfinite(point.gradient))
        point.fun = point.fun if point.has_gradient else math.inf

    def hessian(self, point: Point) -> Operator:
        """That of the Lagrangian plus Jᵀ penalty J, of the rows that act, as products."""
        problem, unit, outer = self._problem, self._scales.x, self.outer(point).copy()
        y, jacobian = self.estimate(outer), problem.jacobian(outer)
        problem.set_multipliers(outer, y)
        curvature = problem.hessian(outer) if self._weight else None
        penalties = self._penalties * ((y != 0) | problem.constraints.is_equation)

        def multiply(v: Vector) -> Vector:
            product = jacobian.multiply_transposed(penalties * jacobian.multiply(unit * v))
            if curvature is not None:
                product = product + curvature.multiply(unit * v)
            return unit / self._scales.f * product

        return MatrixFree(self.space, multiply, multiply)

    def quadratic(self) -> QuadraticProblem:
        """For a quadratic f with linear equations; nothing else has that form."""
        start, form = self.start, QuadraticProblem(self.space, self.counters)
        matrix = self.hessian(start)
        linear = start.gradient - matrix.multiply(start.x)
        constant = start.fun - self.space.dot(start.x, start.gradient + linear) / 2
        form.pose(matrix, linear, self.box, constant)
        form.start = attrs.evolve(start.copy(), class_values=None)
        return form

    def noise(self) -> float:
        """A gnorm, near the start, that rounding leaves no hope of getting far below."""
        problem, outer = self._problem, self.outer(self.start)
        y, sizes = self.estimate(outer), problem.constraints.absolute(problem.jacobian(outer))
        blur = self._penalties * (y != 0) * problem.value_errors(outer)
        errors = sizes.multiply_transposed(blur) + self._weight * problem.slope_error(outer, y)
        errors *= self.box.inside(self.start.x) * self._scales.x / self._scales.f
        return _ATTAINABLE * self.space.norm(errors)

    def outer(self, point: Point) -> Point:
        """The user's point. It is evaluated anew if the inner method has not kept it."""
        x = point.x * self._scales.x
        outer: Point | None = (point.class_values or {}).get("outer")
        if outer is None or self.space.any(outer.x != x):
            self._problem.evaluate(outer := Point(x, self.space.empty()))
            point.class_values = {"outer": outer}
        return outer

    def residual(self, outer: Point) -> Vector:
        """w, which vanishes where the constraints hold and λ is complementary to them."""
        problem, shift = self._problem, self._multipliers / self._penalties
        values, constraints = problem.values(outer), problem.constraints
        return np.clip(-shift, values - constraints.upper, values - constraints.lower)

    def estimate(self, outer: Point) -> Vector:
        """y; exactly zero for a row that does not act."""
        return self._penalties * (self._multipliers / self._penalties + self.residual(outer))

    def _take_value(self, point: Point, outer: Point) -> None:
        point.class_values, point.has_gradient, point.fun = {"outer": outer}, False, math.inf
        if outer.fun < math.inf:
            w = self.residual(outer)
            added = self.space.dot(w, self._multipliers + self._penalties * w / 2)
            fun = (self._weight * outer.fun + added) / self._scales.f
            point.fun = fun if math.isfinite(fun) else math.inf
