"""The projected search of the quadratic methods (Moré and Toraldo 1991, section 4)."""

import math

import numpy as np

from tao_bound.curvature import Curvature
from taofw import Reason
from taofw.plugin import EPSILON, Outcome, Point, QuadraticProblem, Solution, Stop, Vector

_MOST_TRIALS = 60


class QuadraticSearch:
    """Moves a point along project(x + t d), and returns the decrease; zero if it found none."""

    def __init__(self, problem: QuadraticProblem, sufficient: float) -> None:
        self.problem, self.space = problem, problem.space
        self.curvature = Curvature(problem)
        self.step_length = 0.0
        """The last accepted t."""
        self.shortened = False
        """Whether that was less than the first one tried."""
        self._sufficient = sufficient
        self._trial = Point.empty(problem.space)

    def along(self, point: Point, direction: Vector, step: float = 1.0) -> float:
        """Shorten `step` until the decrease is a `sufficient` share of the linear prediction."""
        trial, first_bound = self._trial, 0.0
        for attempt in range(_MOST_TRIALS):
            self.problem.box.move(point.x, step, direction, trial.x)
            self.problem.evaluate(trial)
            move = trial.x - point.x
            slope, slope_after = self.space.dots((move, point.gradient), (move, trial.gradient))
            if attempt == 0 and self.curvature.is_suspect(move, slope_after - slope):
                self.curvature.examine(move, point.gradient)
            # Exact for a quadratic, and free of the cancellation in a difference of values.
            decrease = -0.5 * (slope + slope_after)
            if trial.fun < math.inf and decrease >= -self._sufficient * slope > 0:
                point.swap(trial)
                self.step_length, self.shortened = step, attempt > 0
                return decrease
            if slope == slope_after == 0:
                break
            if attempt == 0:
                first_bound = self._first_bound(point, direction)
            # Stopping short of the first bound would leave it in the way of the next step too.
            shorter = step * (0.5 if attempt < 4 else 0.1)
            step = max(shorter, first_bound) if step > first_bound else shorter
        return 0.0

    def from_minimizer(self, point: Point, direction: Vector) -> float:
        """Begin where the objective is least on the line; without curvature, at the last bound."""
        largest = self.space.max(np.abs(direction))
        if not 0 < largest < math.inf:
            return 0.0
        direction = direction / largest
        image = self.problem.matrix.multiply(direction)
        slope, curvature = self.space.dots((direction, point.gradient), (direction, image))
        if slope > 0:
            direction, slope = -direction, -slope
        step = -slope / curvature if curvature > 0 else math.inf
        if self.curvature.is_suspect(direction, curvature):
            self.curvature.examine(direction, point.gradient)
            breakpoints = self.problem.box.breakpoints(point.x, direction)
            # Entries that are only the rounding of a null vector must not set the scale.
            last = self.space.max(breakpoints[np.isfinite(breakpoints) & (abs(direction) > 1e-8)])
            step = min(step, 2 * last) if last > 0 else step
        return self.along(point, direction, step) if step < math.inf else 0.0

    def follow(self, point: Point, solution: Solution) -> float:
        """Search along the step that CG found on a face, then along any flat direction."""
        if solution.outcome is Outcome.CONVERGED:
            return self.along(point, solution.step)
        decrease = self.from_minimizer(point, solution.step)
        if solution.flat_direction is not None:
            decrease += self.from_minimizer(point, solution.flat_direction)
        return decrease

    def _first_bound(self, point: Point, direction: Vector) -> float:
        """The least step that takes a variable to a bound, rounded up."""
        breakpoints = self.problem.box.breakpoints(point.x, direction)
        return self.space.min(breakpoints[breakpoints > 0]) * (1 + 4 * EPSILON)


def stalled() -> Stop:
    """The end of a solve in which no search finds a decrease."""
    return Stop(
        Reason.DIVERGED_STALLED,
        "no step lowers the objective any more: the tolerance may be below what rounding allows",
    )
