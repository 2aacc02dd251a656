"""The objective along the path t -> project(x + t * direction), as a function of t.

Near a minimum the change in f drowns in rounding error long before the gradient does. There the
change is taken from the slopes at both ends, by the trapezoidal rule, which turns the usual tests
into the approximate Wolfe conditions of Hager and Zhang (2005).
"""

import math
from typing import NamedTuple

from taofw._linalg.kernels import loops_for
from taofw._linalg.space import Space, Vector
from taofw._plugins.line_search import Objective, SearchResult
from taofw._problem.point import Point

_LAST_FEW = 5  # The trials that end a failed search lie closest together.


class Sample(NamedTuple):
    """What is known at one step."""

    step: float
    rise: float
    """f there less f at the start; inf where a value is not finite."""
    slope: float = math.nan
    predicted: float = 0.0
    """The rise of the linear model, gᵀ(x(t) - x)."""
    bent: bool = False
    """Whether a variable has run into a bound on the way."""
    fresh: bool = True
    """False for a point that was met before. It was not evaluated again: do not accept it."""

    def decreases(self, share: float, allowance: float = 0.0) -> bool:
        """The Armijo condition."""
        return self.rise < allowance and self.rise <= allowance + share * self.predicted


class Path:
    """The trial points of one search."""

    def __init__(
        self,
        space: Space,
        objective: Objective,
        start: Point,
        direction: Vector,
        trial: Point,
        slope: float | None,
    ) -> None:
        self.space, self.objective, self.box = space, objective, objective.box
        self.start, self.direction, self.trial = start, direction, trial
        self._loops = loops_for(space.local_size)
        if self.box.bounded:
            slope, self._first_speed = self._projected_slope(start)
        elif slope is None:
            slope = space.dot(start.gradient, direction)
        self.origin = Sample(0.0, 0.0, slope)
        self.trials_left = 0
        self.noise = 0.0
        """Changes in f up to this size mean nothing."""
        self.exhausted = False
        """Whether the latest step was too short to change x."""
        self._seen = {0.0: self.origin}
        self._changes: list[tuple[float, float]] = []

    def visit(self, step: float, *, gradient: bool) -> Sample:
        """Evaluate `trial` at `step`: with the slope if that is wanted, or if f says nothing."""
        trial = self.trial
        self.trials_left -= 1
        trial.has_gradient = False
        # The distance grows with the step for as long as x changes, so it identifies the point.
        distance, predicted = self._move(float(step))
        self.exhausted = distance == 0
        if not math.isfinite(distance + predicted):
            return Sample(step, math.inf)
        if distance in self._seen:
            return self._seen[distance]._replace(step=step, fresh=False)
        self.objective.evaluate(trial, gradient)
        sample = self._seen[distance] = self._measure(step, predicted, gradient)
        return sample

    def complete(self) -> bool:
        """Give the trial point its gradient, and tell whether all its values are finite."""
        if not self.trial.has_gradient and self.trial.fun < math.inf:
            self.objective.complete(self.trial)
        return self.trial.fun < math.inf

    def scatter(self) -> float:
        """The error in f that the last few values show, if they lie close together."""
        changes = [(rise, predicted) for rise, predicted in self._changes if rise < math.inf]
        errors = [abs(rise - predicted) for rise, predicted in changes[-_LAST_FEW:]]
        unnoticed = [abs(predicted) for rise, predicted in changes if rise == 0]
        if unnoticed:  # Then f moves in jumps, and the smallest one is its resolution.
            errors += [*unnoticed, min((abs(rise) for rise, _ in changes if rise), default=0.0)]
        return max(errors, default=0.0)

    def _move(self, step: float) -> list[float]:
        """Place the trial point, and return the products of its move with d and with g."""
        start, d, box, x = self.start, self.direction, self.box, self.trial.x
        if not box.bounded:
            distance = self.space.sum(self._loops.advance(start.x, step, d, x))
            return [distance, step * self.origin.slope]
        local = self._loops.advance_within(
            start.x, start.gradient, step, d, box.lower, box.upper, x
        )
        sums: list[float] = self.space.sum_each(local).tolist()
        return sums

    def _measure(self, step: float, predicted: float, gradient: bool) -> Sample:
        trial = self.trial
        rise = trial.fun - self.start.fun
        self._changes.append((rise, predicted))
        blurred = abs(rise) <= self.noise and abs(predicted) <= 10 * self.noise
        if not (gradient or blurred):
            return Sample(step, rise, math.nan, predicted)
        if not self.complete():
            return Sample(step, math.inf)
        slope, bent = self._slope()
        if not math.isfinite(slope):
            return Sample(step, math.inf)
        if blurred:
            move = trial.x - self.start.x
            predicted, ending = self.space.dots((self.start.gradient, move), (trial.gradient, move))
            rise = (predicted + ending) / 2
        return Sample(step, rise, slope, predicted, bent)

    def _slope(self) -> tuple[float, bool]:
        if not self.box.bounded:
            return self.space.dot(self.trial.gradient, self.direction), False
        slope, speed = self._projected_slope(self.trial)
        return slope, speed < self._first_speed

    def _projected_slope(self, point: Point) -> list[float]:
        """The slope of f and the square of the speed with which the path leaves `point`."""
        local = self._loops.path_slope(
            point.x, point.gradient, self.direction, self.box.lower, self.box.upper
        )
        sums: list[float] = self.space.sum_each(local).tolist()
        return sums


def failure(cause: str) -> SearchResult:
    """The result of a search that found no step."""
    return SearchResult(
        0.0,
        f"the line search failed: {cause}; the tolerance may be below what rounding allows, or a "
        "derivative wrong (-tao_test_gradient, -tao_test_hessian)",
    )


UPHILL = failure("the direction does not descend")
NO_DECREASE = failure("no step that changes x lowers f")
TOO_SHORT = failure("no step of at least -tao_ls_stepmin lowers f")
TOO_MANY = failure("none of -tao_ls_maxfev trial points lowers f")
