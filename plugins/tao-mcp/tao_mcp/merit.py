"""The merit function Ψ = ½‖Φ‖² along one search path, in the form that a line search takes.

∇Ψ would cost a Jacobian and its transpose at every trial point, but a search only sees its
component along the path. That component is exact at the origin. Further on, it comes from the
parabola through Φ and Φ' at the origin and Φ at the trial point.
"""

import math

import numpy as np

from tao_mcp.equations import Linearization
from taofw.plugin import Box, LineSearch, Point, Problem, Vector


class Merit:
    """Ψ on the path t -> box.project(origin.x + t direction)."""

    def __init__(self, problem: Problem, model: Linearization, direction: Vector, box: Box) -> None:
        self.box, self.direction = box, direction
        self._problem, self._space, self._equations = problem, problem.space, model.equations
        self._origin, self._first = model.point, model.residual
        tangent = -box.projected_gradient(model.point.x, -direction)
        self._fall = model.multiply(tangent)
        square, descent = self._space.dots((self._first, self._first), (self._first, self._fall))
        self.value, self.slope = square / 2, -descent
        self.length = self._space.norm(tangent)
        """Of the tangent to the first piece of the path, to which `slope` belongs."""
        self._axis = tangent / self.length / self.length
        self._latest = Point(np.full_like(direction, math.nan), self._space.empty())
        self._residual = self._first

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        point.fun, point.has_gradient = self._visit(point.x), False
        if gradient and point.fun < math.inf:
            self.complete(point)

    def complete(self, point: Point) -> None:
        if point.has_gradient:
            return
        self._visit(point.x)
        step = self._space.dot(self._axis, point.x - self._origin.x)
        rate = 2 * (self._residual - self._first) / step + self._fall
        np.multiply(self._axis, self._space.dot(self._residual, rate), out=point.gradient)
        point.has_gradient = True

    def search(self, search: LineSearch) -> tuple[Point, float] | None:
        """The point that `search` accepts, with F as its gradient, and the step to it."""
        start = Point(self._origin.x, self.slope * self._axis, self.value, has_gradient=True)
        trial = Point.empty(self._space)
        result = search.search(self, start, self.direction, trial, slope=self.slope)
        if result.found and self._visit(trial.x) < math.inf:
            return self._latest, result.step
        return None

    def at_full_step(self) -> float:
        return self._visit(self.box.move(self._origin.x, 1.0, self.direction, self._space.empty()))

    def _visit(self, x: Vector) -> float:
        latest = self._latest
        if self._space.any(latest.x != x):
            np.copyto(latest.x, x)
            self._problem.evaluate(latest)
            if latest.fun < math.inf:
                self._residual = self._equations.residual(latest)
                value = self._space.dot(self._residual, self._residual) / 2
                latest.fun = value if value < math.inf else math.inf
        return latest.fun
