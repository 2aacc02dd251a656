"""The filter line search of Wächter and Biegler (2006), with second-order corrections."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from tao_constrained.pdipm.filter import MARGIN, Filter
from tao_constrained.pdipm.newton import Conditions, boundary_fraction
from tao_constrained.pdipm.slack_form import Direction, SlackForm, Trial
from tao_constrained.pdipm.system import NewtonSystem
from taofw.plugin import EPSILON, Vector

# The paper's values.
_ARMIJO, _SWITCH_SLOPE, _SWITCH_VIOLATION = 1e-8, 2.3, 1.1
_SMALL_VIOLATION, _LARGE_VIOLATION = 1e-4, 1e4
_CORRECTIONS, _CORRECTION_GAIN, _DUAL_SPREAD = 4, 0.99, 1e10

_ROUNDING = 10.0  # In units of the precision: the error of f or of a constraint.
_SHORTEST = 1e-8  # A step that must be cut by more than this leads nowhere.
_CONTRACTION = 0.5


@attrs.define(eq=False)
class Acceptance:
    """What decides on trial points, besides the iterate."""

    first_violation: float
    """At least 1."""
    filter: Filter = attrs.Factory(Filter)
    mu: float = math.nan
    """For which the filter holds."""
    least_error: float = math.inf


class FilterSearch:
    """One search, from the iterate `now`."""

    def __init__(self, now: Conditions, system: NewtonSystem, rules: Acceptance, mu: float) -> None:
        self._now, self._form, self._system, self._rules, self._mu = (
            now,
            now.form,
            system,
            rules,
            mu,
        )
        if mu != rules.mu:
            rules.mu = mu
            rules.filter.clear()
        here, form = now.here, now.form
        rules.least_error = min(rules.least_error, now.error())
        self._value, self._fraction = merit(form, here, mu), boundary_fraction(now.error())
        self._gradient: Vector = now.gradient + mu * form.barrier_gradient(here.gaps)
        learnt, sizes = form.problem.learnt, np.abs(here.w)
        terms = abs(self._value) + form.space.dot(np.abs(now.gradient), sizes)
        self._noise = _ROUNDING * learnt.objective.relative * terms
        rows = form.problem.constraints.absolute(form.problem.jacobian(here.point))
        terms = form.space.dot(rows.multiply(np.abs(here.point.x)), form.row_weights)
        terms += form.space.dot(sizes[form.n :], 1.0 * form.limited)
        self.violation_noise = _ROUNDING * learnt.constraints.relative * terms

    def search(
        self, directions: list[tuple[Direction, Vector | float]]
    ) -> tuple[Conditions, float] | None:
        """The next iterate and its step. All directions but the last get only their longest."""
        for direction, correction in directions:
            slope = self._form.space.dot(self._gradient, direction.w)
            if not math.isfinite(slope):
                continue
            step = longest = self._now.longest_steps(direction, self._fraction)[0]
            reach = self._form.space.max(
                np.abs(direction.w[: self._form.n])
                / np.maximum(np.abs(self._now.here.w[: self._form.n]), 1.0)
            )
            step = longest = min(step, 1e9 / max(reach, 1e-300))
            for trial, along, length in self._first_trials(direction, correction, step):
                if found := self._judge(trial, along, length, step * slope, step, first=True):
                    return found, length
            if direction is not directions[-1][0]:
                continue
            trial = self._first
            while (step := self._shorter(step, slope, trial)) > max(
                _SHORTEST * longest / max(1.0, reach * longest), self._least_step(slope)
            ):
                trial = self._form.move(self._now.here, direction, step)
                if found := self._judge(trial, direction, step, step * slope, step, first=False):
                    return found, step
        return None

    def _first_trials(
        self, direction: Direction, correction: Vector | float, step: float
    ) -> Iterator[tuple[Trial, Direction, float]]:
        """The longest step, and then steps that correct it for the constraints' curvature."""
        now, form = self._now, self._form
        self._first = trial = form.move(now.here, direction, step)
        residual, before = now.here.residual, max(now.here.violation, self.violation_noise)
        yield trial, direction, step
        if not before <= trial.violation < math.inf:
            return
        for _ in range(_CORRECTIONS):
            before, residual = trial.violation, step * residual + trial.residual
            direction = now.direction(self._system, self._mu, correction, residual)
            if not form.space.all(np.isfinite(direction.w)):
                break
            step = now.longest_steps(direction, self._fraction)[0]
            trial = form.move(now.here, direction, step)
            if not trial.violation < _CORRECTION_GAIN * before:
                break
            yield trial, direction, step

    def _judge(
        self,
        trial: Trial,
        direction: Direction,
        length: float,
        change: float,
        step: float,
        *,
        first: bool,
    ) -> Conditions | None:
        """`change` is the barrier function's along the `step` that was planned, to first order."""
        rules, form, violation = self._rules, self._form, self._now.here.violation
        if not trial.violation <= _LARGE_VIOLATION * rules.first_violation:
            return None
        form.problem.evaluate_objective(trial.point)
        value = merit(form, trial, self._mu) - self._noise
        if not value < math.inf:
            return None
        reached = max(trial.violation - self.violation_noise, 0.0)
        descends = change < 0 and _switches(
            change, step, max(violation - self.violation_noise, 0.0)
        )
        decreased = value <= self._value + _ARMIJO * change
        entry = (1 - MARGIN) * violation, self._value - _ARMIJO * violation
        if descends and violation <= _SMALL_VIOLATION * rules.first_violation:
            acceptable = decreased
        else:
            acceptable = (reached <= entry[0] and violation > 0) or value <= entry[1]
        acceptable = acceptable and rules.filter.accepts(reached, value)
        if not (acceptable or (first and rules.least_error < 1e-2)):
            return None
        after = self._advance(trial, direction, length)
        if after is None or not (acceptable or after.error() <= _CONTRACTION * rules.least_error):
            return None
        if not (descends and decreased):
            rules.filter.add(*entry)
        return after

    def _advance(self, trial: Trial, direction: Direction, step: float) -> Conditions | None:
        """The primal-dual point; None if the derivatives are not finite there."""
        now, mu = self._now, self._mu
        self._form.problem.complete(trial.point)
        if trial.point.fun == math.inf:
            return None
        dual = now.longest_steps(direction, self._fraction)[1]
        z = now.z + dual * direction.z
        z = np.clip(
            z,
            mu / (_DUAL_SPREAD * trial.gaps),
            _DUAL_SPREAD * max(mu, now.complementarity) / trial.gaps,
        )
        after = Conditions(self._form, trial, now.y + step * direction.y, z)
        return after if math.isfinite(after.dual_error) else None

    def _shorter(self, step: float, slope: float, trial: Trial) -> float:
        """The least point of a parabola through the barrier function, within limits."""
        rise = merit(self._form, trial, self._mu) - self._value - step * slope
        share = -step * slope / (2 * rise) if slope < 0 < rise < math.inf else 0.5
        return step * min(max(share, 0.2), 0.5)

    def _least_step(self, slope: float) -> float:
        """α_min of the paper: below it, no step could pass."""
        violation, least = self._now.here.violation, MARGIN
        if slope < 0:
            least = min(least, _ARMIJO * violation / -slope)
        return max(0.05 * least, EPSILON**2)


def merit(form: SlackForm, trial: Trial, mu: float) -> float:
    """The barrier function φ."""
    return trial.point.fun / form.scales.f + mu * form.barrier(trial.gaps)


def _switches(change: float, step: float, violation: float) -> bool:
    """Whether the promised decrease outweighs the violation."""
    slope = np.float64(-change / step)
    return bool(step * slope**_SWITCH_SLOPE > np.float64(violation) ** _SWITCH_VIOLATION)
