"""TRON's model of the objective around an iterate, and its steps within bounds and radius."""

import math

import numpy as np

from taofw.plugin import Box, MatrixFree, Operator, Point, Problem, QuadraticProblem, Vector

_MOST_TRIALS = 60
_ROUNDING = 1 + 1e-12


class Model(QuadraticProblem):
    """q(s) = gᵀs + ½ sᵀHs, for the steps s that keep x + s in the box.

    A step is a `Point` of this problem. The searches move one in place, keep its norm within
    `radius`, and return how much q fell. They differ from those of the quadratic methods in that
    negative curvature is welcome here.
    """

    radius = math.inf
    blind = False
    """Whether the Hessian was not finite in a variable that touches no bound."""

    def __init__(self, problem: Problem, sufficient: float) -> None:
        super().__init__(problem.space, problem.counters)
        self._outer, self._sufficient = problem, sufficient
        self._trial = Point.empty(self.space)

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
        if box.has_lower:
            np.copyto(out, box.lower, where=step <= self.box.lower)
        if box.has_upper:
            np.copyto(out, box.upper, where=step >= self.box.upper)

    def norm(self, step: Vector) -> float:
        """In the user's inner product."""
        weights = self._outer.metric.weights
        return self.space.norm(step if weights is None else np.sqrt(weights) * step)

    def at_radius(self, step: Point) -> bool:
        return self.norm(step.x) >= 0.99 * self.radius

    def descend(self, step: Point) -> float:
        """A projected search along steepest descent; from the zero step, the Cauchy step."""
        downhill = -self._outer.metric.riesz(self.box.projected_gradient(step.x, step.gradient))
        size = self.norm(downhill)
        if not 0 < size < math.inf:
            return 0.0
        downhill /= size
        image = self.matrix.multiply(downhill)
        slope, curvature = self.space.dots((downhill, step.gradient), (downhill, image))
        return self.search(step, downhill, -slope / curvature if curvature > 0 else math.inf)

    def search(self, step: Point, direction: Vector, length: float = 1.0) -> float:
        """Shorten `length` until the projected move gives a sufficient decrease."""
        trial, room = self._trial, self._room(step.x, direction)
        length = min(length, max(room, self.radius / (self.norm(direction) or 1.0)))
        for attempt in range(_MOST_TRIALS):
            self.box.move(step.x, length, direction, trial.x)
            # Beyond `room`, only the projection can keep the step short enough.
            if length > room and self.norm(trial.x) > _ROUNDING * self.radius:
                length = room
                self.box.move(step.x, length, direction, trial.x)
            self.evaluate(trial)
            move = trial.x - step.x
            slope, slope_after = self.space.dots((move, step.gradient), (move, trial.gradient))
            decrease = -0.5 * (slope + slope_after)
            if math.inf > decrease >= -self._sufficient * slope and decrease > 0:
                step.swap(trial)
                return decrease
            if slope == slope_after == 0:
                break
            length *= 0.5 if attempt < 4 else 0.1
        return 0.0

    def _room(self, step: Vector, direction: Vector) -> float:
        """The length along `direction` at which the norm of the step reaches the radius."""
        size = self.norm(direction)
        if not 0 < size < math.inf:
            return 0.0
        weights, relative = self._outer.metric.weights, step / self.radius
        weighted = relative if weights is None else weights * relative
        ahead, used = self.space.dots((weighted, direction), (weighted, relative))
        ahead /= size
        return (math.sqrt(ahead**2 + max(1 - used, 0.0)) - ahead) * self.radius / size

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
