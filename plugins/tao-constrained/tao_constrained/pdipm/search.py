"""The filter line search of Wächter and Biegler (2006), with second-order corrections."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from tao_constrained.pdipm.filter import MARGIN, Filter
from tao_constrained.pdipm.newton import Candidate, Conditions, boundary_fraction
from tao_constrained.pdipm.slack_form import Direction, Trial
from tao_constrained.pdipm.system import NewtonSystem
from tao_constrained.problem.constrained import ROUNDING
from taofw.plugin import EPSILON

# The paper's values.
_ARMIJO, _SWITCH_SLOPE, _SWITCH_VIOLATION, _SAFETY = 1e-8, 2.3, 1.1, 0.05
_SMALL_VIOLATION, _LARGE_VIOLATION = 1e-4, 1e4
_CORRECTIONS, _CORRECTION_GAIN, _DUAL_SPREAD = 4, 0.99, 1e10

# In the paper the violation may leap to 1e4 times the first. Rows are of size 1 here, so a step
# that takes it beyond the first has left the linearization behind: from there it may only double.
_GROWTH = 2.0
_HARD_CUT = 0.1  # A direction that is cut by more is nearly singular.
_LONGEST, _SHORTEST = 1e9, 1e-8  # Steps beyond these multiples of a variable's size lead nowhere.
_LEAST_CUT, _MOST_CUT = 0.5, 0.2  # What is left of a step that has failed.
# Near a solution, a full step that halves the least error so far is taken, whatever the filter
# says: rounding may hide its gain in f.
_LOCAL, _CONTRACTION = 1e-2, 0.5


@attrs.define(eq=False)
class Acceptance:
    """What decides on trial points, besides the iterate."""

    first_violation: float
    """At least 1."""
    filter: Filter = attrs.Factory(Filter)
    mu: float = math.nan
    """For which the filter holds."""
    least_error: float = math.inf


class Found(NamedTuple):
    after: Conditions
    step: float
    shift: float = 0.0
    """If the step had to be cut hard: the δ that would have made the direction so short."""


class _Attempt(NamedTuple):
    trial: Trial
    direction: Direction
    step: float


class FilterSearch:
    """One search, from the iterate `now`."""

    def __init__(self, now: Conditions, system: NewtonSystem, rules: Acceptance, mu: float) -> None:
        self._now, self._form, self._system = now, now.form, system
        self._rules, self._mu = rules, mu
        if mu != rules.mu:
            rules.mu = mu
            rules.filter.clear()
        rules.least_error = min(rules.least_error, now.error())
        self._value, self._fraction = self._merit(now.here), boundary_fraction(now.error())
        self._noise, self._violation_noise = now.form.noise(now.here)
        self._noise += ROUNDING * EPSILON * abs(self._value)

    def search(self, candidates: Iterator[Candidate]) -> Found | None:
        """The next iterate. Of a corrected direction, only the longest step is tried."""
        now, form = self._now, self._form
        gradient = now.gradient + self._mu * form.barrier_gradient(now.here.gaps)
        sizes = np.maximum(np.abs(now.here.w[: form.n]), 1.0)
        for candidate in candidates:
            direction = candidate.direction
            slope = form.space.dot(np.asarray(gradient), direction.w)
            if not math.isfinite(slope):
                continue
            reach = max(form.space.max(np.abs(direction.w[: form.n]) / sizes), EPSILON)
            step = min(now.longest_steps(direction, self._fraction)[0], _LONGEST / reach)
            longest = _Attempt(form.move(now.here, direction, step), direction, step)
            for attempt in self._corrected(longest, candidate):
                if found := self._judge(attempt, slope, step, is_longest=True):
                    return found
            if candidate.correction is None:
                return self._backtrack(longest, slope, _SHORTEST * min(step, 1 / reach))
        return None

    def _corrected(self, longest: _Attempt, candidate: Candidate) -> Iterator[_Attempt]:
        """The longest step, and then steps that correct it for the constraints' curvature."""
        yield longest
        now, form, (trial, _, step) = self._now, self._form, longest
        residual, correction = now.here.residual, candidate.correction
        correction = np.zeros_like(now.z) if correction is None else correction
        if not max(now.here.violation, self._violation_noise) <= trial.violation < math.inf:
            return
        for _ in range(_CORRECTIONS):
            before, residual = trial.violation, step * residual + trial.residual
            direction = now.direction(self._system, self._mu, correction, residual)
            if not form.space.all(np.isfinite(direction.w)):
                return
            step = now.longest_steps(direction, self._fraction)[0]
            trial = form.move(now.here, direction, step)
            if not trial.violation < _CORRECTION_GAIN * before:
                return
            yield _Attempt(trial, direction, step)

    def _backtrack(self, failed: _Attempt, slope: float, shortest: float) -> Found | None:
        trial, direction, step = failed
        here = self._now.here
        least = min(MARGIN, _ARMIJO * here.violation / -slope) if slope < 0 else MARGIN  # α_min.
        while True:
            # Towards the least point of a parabola through the barrier function.
            rise = self._merit(trial) - self._value - step * slope
            share = -step * slope / (2 * rise) if slope < 0 < rise < math.inf else _LEAST_CUT
            step *= min(max(share, _MOST_CUT), _LEAST_CUT)
            if step <= max(shortest, _SAFETY * least, EPSILON**2):
                return None
            trial = self._form.move(here, direction, step)
            if found := self._judge(_Attempt(trial, direction, step), slope, step):
                if step > _HARD_CUT * failed.step:
                    return found
                square = self._form.space.dot(direction.w, direction.w)
                return found._replace(shift=abs(slope) / (step * square))

    def _judge(
        self, attempt: _Attempt, slope: float, step: float, *, is_longest: bool = False
    ) -> Found | None:
        """`slope` and `step` are those before any correction."""
        rules, trial, violation = self._rules, attempt.trial, self._now.here.violation
        most = min(_GROWTH * violation, _LARGE_VIOLATION * rules.first_violation)
        if not trial.violation <= max(most, rules.first_violation):
            return None
        self._form.problem.evaluate_objective(trial.point)
        value = self._merit(trial) - self._noise
        if not value < math.inf:
            return None
        left, reached = (max(v - self._violation_noise, 0.0) for v in (violation, trial.violation))
        descends = slope < 0 and _switches(slope, step, left)
        decreased = value <= self._value + _ARMIJO * step * slope
        entry = (1 - MARGIN) * violation, self._value - _ARMIJO * violation
        if descends and violation <= _SMALL_VIOLATION * rules.first_violation:
            acceptable = decreased
        else:
            acceptable = (reached <= entry[0] and violation > 0) or value <= entry[1]
        acceptable = acceptable and rules.filter.accepts(reached, value)
        if not (acceptable or (is_longest and rules.least_error < _LOCAL)):
            return None
        after = self._advance(attempt)
        if after is None or not (acceptable or after.error() <= _CONTRACTION * rules.least_error):
            return None
        if not (descends and decreased):
            rules.filter.add(*entry)
        return Found(after, attempt.step)

    def _advance(self, attempt: _Attempt) -> Conditions | None:
        """The primal-dual point; None if the derivatives are not finite there."""
        now, mu, (trial, direction, step) = self._now, self._mu, attempt
        self._form.problem.complete(trial.point)
        if trial.point.fun == math.inf:
            return None
        z = now.z + now.longest_steps(direction, self._fraction)[1] * direction.z
        least, most = mu / _DUAL_SPREAD, _DUAL_SPREAD * max(mu, now.complementarity)
        z = np.clip(z, least / trial.gaps, most / trial.gaps)
        after = Conditions(self._form, trial, now.y + step * direction.y, z)
        return after if math.isfinite(after.dual_error) else None

    def _merit(self, trial: Trial) -> float:
        return self._form.merit(trial, self._mu)


def _switches(slope: float, step: float, violation: float) -> bool:
    """Whether the promised decrease outweighs the violation."""
    promised = step * np.float64(-slope) ** _SWITCH_SLOPE
    return bool(promised > np.float64(violation) ** _SWITCH_VIOLATION)
