"""TRON's model of the objective around an iterate, and the search on it within the radius."""

import math

import numpy as np

from tao_bound.projected_search import ProjectedSearch
from taofw.plugin import Box, MatrixFree, Operator, Point, Problem, QuadraticProblem, Vector

_ROUNDING = 1 + 1e-12  # Of the norm of a step that was computed to lie on the boundary.


class Model(QuadraticProblem):
    """q(s) = gᵀs + ½ sᵀHs, for the steps s that keep x + s in the box. A step is its `Point`."""

    radius = math.inf
    blind = False
    """Whether the Hessian was not finite in a variable that touches no bound."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.space, problem.counters)
        self._outer = problem

    def expand_about(self, point: Point, radius: float) -> None:
        self.radius = radius
        box, x = self._outer.box, point.x
        lower = box.lower - x if box.has_lower else -math.inf
        upper = box.upper - x if box.has_upper else math.inf
        hessian = self._finite_part(self._outer.hessian(point), x)
        self.pose(hessian, point.gradient, Box(self.space, lower, upper))

    def zero_step(self) -> Point:
        return Point(self.space.zeros(), self.linear.copy(), 0.0, True)

    def take(self, step: Vector, x: Vector, out: Vector) -> None:
        """Write x + step to `out`, exactly on the bounds that the step reaches."""
        box = self._outer.box
        box.move(x, 1.0, step, out)
        np.copyto(out, box.lower, where=step <= self.box.lower)
        np.copyto(out, box.upper, where=step >= self.box.upper)

    def weighted(self, step: Vector) -> Vector:
        """The vector whose 2-norm is that of `step` in the user's inner product."""
        weights = self._outer.metric.weights
        return step if weights is None else np.sqrt(weights) * step

    def norm(self, step: Vector) -> float:
        return self.space.norm(self.weighted(step))

    def _finite_part(self, hessian: Operator, x: Vector) -> Operator:
        """The Hessian without its rows and columns that are not finite, as of x^1.5 at zero."""
        space, self.blind = self.space, False
        if not hessian.has_entries:
            return hessian
        finite = np.isfinite(hessian.multiply(space.zeros()))
        if space.all(finite):
            return hessian
        self.counters.counts["Hessians with NaN or inf"] += 1
        self.blind = space.any(~finite & self._outer.box.inside(x))
        part = hessian.restrict(finite)
        return MatrixFree(space, lambda v: part.scatter(part.operator.multiply(part.gather(v))))


class RegionSearch(ProjectedSearch):
    """The projected search within the radius, where negative curvature is welcome."""

    problem: Model

    def limit(self, x: Vector, direction: Vector, step: float) -> float:
        model = self.problem
        if not 0 < (size := model.norm(direction)) < math.inf:
            return 0.0
        relative = model.weighted(x / model.radius)
        ahead, used = self.space.dots((relative, model.weighted(direction)), (relative, relative))
        ahead /= size
        room = (math.sqrt(ahead**2 + max(1 - used, 0.0)) - ahead) * model.radius / size
        step = min(step, max(room, model.radius / size))
        # Beyond `room`, only the projection can keep the step within the radius.
        if step > room:
            end = model.box.project(x + step * direction)
            return room if model.norm(end) > _ROUNDING * model.radius else step
        return step
