"""The projected search and the gradient projection of GPCG and TRON (Moré and Toraldo 1991)."""

import math

import numpy as np

from tao_bound.convexity import Curvature
from taofw import Reason
from taofw.plugin import EPSILON, Metric, Point, QuadraticProblem, Solution, Stop, Vector

_MOST_TRIALS = 60  # Four halvings and then tenths: they span over 50 orders of magnitude.
_NULL_ROUNDING = math.sqrt(EPSILON)  # The error in the entries of a computed null vector.


class ProjectedSearch:
    """Moves a point along project(x + t d), and returns the decrease; zero if it found none.

    Given a `curvature`, it refuses a problem that proves not to be convex and bounded.
    """

    step_length = 0.0
    """The last accepted t."""
    shortened = False
    """Whether that was less than the first one tried."""

    def __init__(
        self, problem: QuadraticProblem, sufficient: float, curvature: Curvature | None = None
    ) -> None:
        self.problem, self.space = problem, problem.space
        self._sufficient, self._curvature = sufficient, curvature
        self._trial = Point.empty(problem.space)

    def along(self, point: Point, direction: Vector, step: float = 1.0) -> float:
        """Shorten `step` until the decrease is a `sufficient` share of the linear prediction."""
        trial, first_bound = self._trial, 0.0
        for attempt in range(_MOST_TRIALS):
            if not (step := self.limit(point.x, direction, step)) < math.inf:
                break
            self.problem.box.move(point.x, step, direction, trial.x)
            self.problem.evaluate(trial)
            move = trial.x - point.x
            slope, slope_after = self.space.dots((move, point.gradient), (move, trial.gradient))
            if attempt == 0 and self._curvature:
                self._curvature.check(move, point.gradient, slope_after - slope)
            # Exact for a quadratic, and free of the cancellation in a difference of values.
            decrease = -0.5 * (slope + slope_after)
            if trial.fun < math.inf and decrease > max(-self._sufficient * slope, 0.0):
                point.swap(trial)
                self.step_length, self.shortened = step, attempt > 0
                return decrease
            if slope == slope_after == 0:
                break
            if attempt == 0:
                breakpoints = self.problem.box.breakpoints(point.x, direction)
                first_bound = self.space.min(breakpoints[breakpoints > 0]) * (1 + 4 * EPSILON)
            # Stopping short of the first bound would leave it in the way of the next step too.
            shorter = step * (0.5 if attempt < 4 else 0.1)
            step = max(shorter, first_bound) if step > first_bound else shorter
        return 0.0

    def limit(self, x: Vector, direction: Vector, step: float) -> float:
        """As much of `step` as may be tried; a trust region overrides this."""
        return step

    def from_minimizer(self, point: Point, direction: Vector) -> float:
        """Begin where the objective is least on the line; without curvature, at the last bound."""
        if not 0 < (size := self.space.norm(direction)) < math.inf:
            return 0.0
        direction = direction / size
        image = self.problem.matrix.multiply(direction)
        slope, curvature = self.space.dots((direction, point.gradient), (direction, image))
        if slope > 0:
            direction, slope = -direction, -slope
        step = -slope / curvature if curvature > 0 else math.inf
        if self._curvature and self._curvature.check(direction, point.gradient, curvature):
            ends = self.problem.box.breakpoints(point.x, direction)
            last = self.space.max(ends[np.isfinite(ends) & (abs(direction) > _NULL_ROUNDING)])
            step = min(step, 2 * last) if last > 0 else step
        return self.along(point, direction, step)

    def follow(self, point: Point, solution: Solution) -> float:
        """Search along the step that CG found on a face, then along any flat direction."""
        decrease = self.along(point, solution.step)
        if solution.flat_direction is not None:
            decrease += self.from_minimizer(point, solution.flat_direction)
        return decrease

    def project_gradient(self, point: Point, metric: Metric, most: int, share: float) -> float:
        """Descend until the face repeats, or a step gains at most `share` of the best gain."""
        box, total, best = self.problem.box, 0.0, 0.0
        face = box.inside(point.x)
        for _ in range(most):
            downhill = -metric.riesz(box.projected_gradient(point.x, point.gradient))
            decrease = self.from_minimizer(point, downhill)
            self.problem.counters.counts["gradient projections"] += 1
            total, best = total + decrease, max(best, decrease)
            before, face = face, box.inside(point.x)
            if decrease <= share * best or self.space.all(face == before):
                break
        return total


def stalled() -> Stop:
    """The end of a solve in which no search finds a decrease."""
    return Stop(
        Reason.DIVERGED_STALLED,
        "no step lowers the objective any more: the tolerance may be below what rounding allows",
    )
