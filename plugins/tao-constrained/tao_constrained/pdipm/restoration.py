"""Feasibility restoration: interior Levenberg-Marquardt steps on ½‖r‖²."""

import math
from typing import NamedTuple

import numpy as np

from tao_constrained.certificates import conflict
from tao_constrained.pdipm.hessian import HessianModel
from tao_constrained.pdipm.slack_form import PUSH, Direction, SlackForm, Trial, pushed
from tao_constrained.pdipm.system import Corrections, Hessian, NewtonSystem
from taofw.plugin import Point, Vector

_GOAL = 1e-2  # The share of the violation that may be left; far more gain than the filter asks.
_MOST_STEPS = 100  # Far more than a descent takes that converges.
_ARMIJO, _FRACTION, _MOST_CUTS = 1e-4, 0.99, 30  # The usual ones.
_FIRST_DAMPING = 1e-3  # Marquardt's, for a Jacobian of size 1.
_BARRIER_SHARE = 0.1  # Of ½‖r‖²: what the barrier may keep it above its least value.
_SLOW = 0.8  # Fletcher and Xu (1987): with less of a fall, the residual's curvature matters.
_STATIONARY, _CRAWL = 1e-10, 1e-6  # Shares of ½‖r‖² not worth another step, or another call.
_LEAST_WEIGHT = 1e-4  # Its square leaves a light row half of the digits.


class Restored(NamedTuple):
    trial: Trial
    conflict: str = ""
    """With a certificate of infeasibility, the message that names the cause."""
    crawled: bool = False
    """Whether it has neither reached its goal nor found a certificate."""


class Restoration:
    """It evaluates f only at its end, unless f is undefined there."""

    def __init__(self, form: SlackForm, system: NewtonSystem, model: HessianModel) -> None:
        self._form, self._system, self._model, self._space = form, system, model, form.space

    def restore(self, here: Trial) -> Restored | None:
        """A complete point of far less violation, or of the least one nearby; None if in vain."""
        for self._needs_objective in (False, True):
            found = self._descend(here, np.ones_like(here.residual))
            if self._is_stationary:
                found = self._try_again(found)
            is_stuck = found.crawled and self._is_stationary
            if is_stuck and found.trial.violation > _SLOW * here.violation:
                return None
            if self._completes(found.trial.point):
                return found
        return None

    def _try_again(self, stuck: Restored) -> Restored:
        """From a little aside, in case of a saddle, and for the violation in the user's units."""
        form, problem, sizes = self._form, self._form.problem, self._form.scales.x
        x = stuck.trial.point.x + PUSH * sizes * self._space.noise()
        x = pushed(problem.box.project(x), problem.box.lower, problem.box.upper, sizes, PUSH)
        problem.set_values(point := Point(x, self._space.empty()), problem.constraints.values(x))
        if problem.violation(point) == math.inf:
            return stuck
        weights = np.maximum(form.scales.rows / self._space.max(form.scales.rows), _LEAST_WEIGHT)
        again = self._descend(form.start(point), weights**2, stuck.trial.violation)
        if again.trial.violation < _SLOW * stuck.trial.violation and not self._is_stationary:
            return again
        if again.conflict and not stuck.conflict:
            return again
        lower = problem.violation(again.trial.point) < problem.violation(stuck.trial.point)
        return stuck._replace(trial=again.trial) if lower else stuck

    def _descend(self, here: Trial, weights: Vector, violation: float | None = None) -> Restored:
        """Minimize ½ Σ weights r², until it has reached the goal."""
        form, goal = self._form, _GOAL * (violation or here.violation)
        value, before, count = self._half_square(here, weights), math.inf, max(form.bounds, 1)
        mu = _BARRIER_SHARE * value / count
        z, corrections, damping = mu / here.gaps, Corrections(), _FIRST_DAMPING
        self._is_stationary = False
        for _ in range(_MOST_STEPS):
            if here.violation <= goal:
                return Restored(here)
            form.problem.counters.counts["restoration steps"] += 1
            y, rows = weights * here.residual, None
            if value > _SLOW * before:
                form.problem.set_multipliers(here.point, form.user_multipliers(y))
                rows = self._model.given(here.point, of_objective=False)
            diagonal = form.sum_at_entries(z / here.gaps) + damping * min(1.0, math.sqrt(2 * value))
            jacobian = form.jacobian_rows(here.point)
            if not self._system.factor(Hessian(rows), jacobian, diagonal, corrections, 1 / weights):
                break
            push = mu * form.barrier_gradient(here.gaps)
            dw, dy = self._system.solve(push, here.residual)
            along = form.along_gaps(dw)
            direction = Direction(dw, along, dy, (mu - z * along) / here.gaps - z)
            slope = self._space.dot(push + form.transposed(here.point, y), dw)
            worthwhile = -slope > _STATIONARY * value
            if found := worthwhile and self._search(here, direction, slope, weights, mu):
                here, cuts = found
                damping *= 2.0 ** (cuts + 1) if cuts else 0.1
                z = z + form.longest_step(z, direction.z, _FRACTION) * direction.z
                before, value = value, self._half_square(here, weights)
            elif mu * form.bounds <= _STATIONARY * value:
                before = value
                break
            if not found or -slope < mu * form.bounds:
                mu /= 10
            mu = min(mu, _BARRIER_SHARE * value / count)
        if value < (1 - _CRAWL) * before:
            return Restored(here, crawled=True)
        self._is_stationary, pull = True, weights * here.residual * form.row_weights
        message = conflict(form.problem, here.point, pull, form.scales)
        is_final = message or form.problem.is_nearly_feasible(here.point)
        return Restored(here, message, crawled=not is_final)

    def _search(
        self, here: Trial, direction: Direction, slope: float, weights: Vector, mu: float
    ) -> tuple[Trial, int] | None:
        """The next point, and how often the step was halved."""
        form = self._form

        def merit(trial: Trial) -> float:
            return self._half_square(trial, weights) + mu * form.barrier(trial.gaps)

        longest, start = form.longest_step(here.gaps, direction.gaps, _FRACTION), merit(here)
        for cuts in range(_MOST_CUTS):
            trial = form.move(here, direction, step := longest / 2**cuts)
            if (
                merit(trial) <= start + _ARMIJO * step * slope
                and self._space.all(np.isfinite(form.transposed(trial.point, weights)))
                and (not self._needs_objective or self._completes(trial.point))
            ):
                return trial, cuts
        return None

    def _completes(self, point: Point) -> bool:
        if not point.has_gradient:
            self._form.problem.evaluate_objective(point, gradient=True)
        return point.fun < math.inf

    def _half_square(self, trial: Trial, weights: Vector) -> float:
        return self._space.dot(trial.residual, weights * trial.residual) / 2
