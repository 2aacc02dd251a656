"""The trust region of the Newton methods: its first radius, and the next after each step."""

import math

from tao_unconstrained.newton.model import NewtonModel
from tao_unconstrained.newton.radius_rules import (
    InterpolationStart,
    InterpolationUpdate,
    ReductionUpdate,
    StartChoice,
    StepUpdate,
    TieredRule,
    under,
)
from taofw.plugin import Point, Setup, Solution, State, TrustOptions, actual_reduction

_FIRST_RADIUS = 100.0  # The documented default of -tao_trust0.
_PROBES = 5  # With the default factors, they reach from 1e-6 to 3,000 times the first radius.
_LEAST, _LARGEST = 1e-150, 1e150  # The squares of lengths must exist.


class TrustRegion:
    """Keeps `state.radius`, which is NaN before the first step."""

    def __init__(self, setup: Setup, model: NewtonModel, prefix: str, update_type: str) -> None:
        self.problem, self.model = setup.problem, model
        self.trust0 = setup.read(TrustOptions).trust0 or _FIRST_RADIUS
        self.init_type = setup.read(under(prefix, StartChoice)).init_type
        if self.init_type == "interpolation":
            self._probing = setup.read(under(prefix, InterpolationStart))
        self.by_step = update_type == "step"
        self.least_ratio = ReductionUpdate().eta1
        """Of the actual to the predicted reduction, for a step to be accepted."""
        self._rule: TieredRule | InterpolationUpdate
        if self.by_step:
            self._rule = setup.read(StepUpdate)
        elif update_type == "reduction":
            self._rule = rule = setup.read(under(prefix, ReductionUpdate))
            self.least_ratio = rule.eta1
        else:
            self._rule = setup.read(under(prefix, InterpolationUpdate))

    def open(self, state: State, trial: Point) -> bool:
        """Set the first radius, if that is due. Returns whether `state` moved to a lower point."""
        if not math.isnan(state.radius) or self.init_type == "direction":
            return False
        unit = self.model.radius_unit()
        if self.init_type == "constant":
            state.radius = self.trust0 * unit
            return False
        best = Point.empty(self.problem.space)
        state.radius = self._probe(state, trial, best) * unit
        if best.fun < state.fun:
            self.problem.complete(best)
        if moved := best.fun < state.fun:
            self.model.move(state, best)
            state.step_length = 1.0
        return moved

    def minimize(self, state: State) -> Solution:
        """The model's minimizer in the region. Without a radius yet, its length becomes that."""
        if math.isnan(state.radius):
            solution = self.model.minimize()
            if 0 < solution.norm < _LARGEST:
                state.radius = solution.norm
                return solution
            state.radius = self.trust0 * self.model.radius_unit()
        return self.model.minimize(state.radius)

    def resize(self, state: State, solution: Solution, outcome: float) -> None:
        """After a step from `state`, by its length if `by_step`, and else by the fall in f."""
        rule, norm, predicted = self._rule, solution.norm, solution.decrease
        if isinstance(rule, TieredRule):
            score = outcome if self.by_step else outcome / predicted
            radius = rule.next_radius(state.radius, norm, score)
        else:
            descent = -self.problem.space.dot(state.gradient, solution.step)
            radius = rule.next_radius(state.radius, norm, descent, predicted, outcome)
        state.radius = min(max(radius, _LEAST), _LARGEST)

    def has_collapsed(self, state: State) -> bool:
        return state.radius <= _LEAST

    def _probe(self, start: Point, trial: Point, best: Point) -> float:
        """A length along steepest descent at which f and the model agree (Sartenaer 1997)."""
        problem, rule, direction = self.problem, self._probing, self.model.steepest_descent()
        curvature = self.model.curvature(direction)
        radius, agreed, tried = self.trust0, 0.0, set[float]()
        while len(tried) < _PROBES and radius not in tried:
            tried.add(radius)
            problem.box.move(start.x, radius, direction, trial.x)
            if problem.space.all(trial.x == start.x):
                break
            problem.evaluate(trial, gradient=False)
            descent = radius * self.model.gnorm
            predicted = descent - 0.5 * curvature * radius * radius
            actual = actual_reduction(problem, start, trial, abs(predicted))
            misfit = abs(actual / predicted - 1) if predicted else math.inf
            if misfit <= rule.mu2_i:
                agreed = max(agreed, radius)
            # Where the model rises, a lower f lies in another valley, perhaps a bottomless one.
            if predicted > 0 and trial.fun < best.fun:
                best.swap(trial)
            radius *= rule.factor(descent, predicted, actual, misfit)
        return max(radius, agreed)
