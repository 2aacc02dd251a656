"""Measures a method's iterates and decides whether the solve has succeeded, or cannot."""

import math

import numpy as np

from taofw._plugins.method import State
from taofw._problem.point import Point
from taofw._reasons import Reason, Stop
from taofw._solver.assembly import Assembly
from taofw._solver.stopping.precision import is_stationary_within, relative_distance
from taofw._solver.stopping.progress import Progress
from taofw._solver.stopping.tolerances import (
    DEFAULT_REDUCTION,
    Verdict,
    beside_any_test,
    converged,
    feasible_enough,
    sufficient_gnorm,
)

STALLS = (Reason.DIVERGED_LS_FAILURE, Reason.DIVERGED_TR_REDUCTION, Reason.DIVERGED_STALLED)

_ENDLESS = "f keeps falling as x grows without limit"
_IDLE_UNTIL_PROBE = 4
_IDLE_UNTIL_STALL = 200
_BOTTOMLESS = -1e100
_RUNAWAY, _EARNED, _MOST_GROWTH = 100, 1e-6, 1e3
_ENDLESS_EXTENT, _ENDLESS_DISTANCE = 1e12, 1e-2
_NEAR = 1e-9
_EXHAUSTED = 1e-30
_MOST_NOISE = 1e-3


class StoppingTest:
    """With `own_test`, the user's test takes the place of the default one."""

    def __init__(self, assembly: Assembly, progress: Progress, *, own_test: bool) -> None:
        self._problem, self._method = assembly.problem, assembly.method
        self._stopping, self._progress = assembly.stopping, progress
        self._by_default = self._stopping.by_default and not own_test

    def measure_start(self, state: State) -> None:
        self.measure(state)
        now = self._progress.now
        self._progress.best_gnorm = now.first_gnorm = now.gnorm
        now.first_extent = self._extent(state)

    def measure(self, state: State) -> None:
        now = self._progress.now
        gnorm, cnorm = self._method.gnorm(state), self._method.cnorm(state)
        now.fun, now.gnorm, now.cnorm, now.gap = state.fun, gnorm, cnorm, state.gap
        now.largest_cnorm = max(now.largest_cnorm, cnorm)

    def sufficient_gnorm(self) -> float:
        return sufficient_gnorm(self._stopping, self._progress.now.first_gnorm, self._by_default)

    def claim(self, state: State) -> Verdict | None:
        """The convergence test that holds by the measures, before any confirmation."""
        now, problem, stopping = self._progress.now, self._problem, self._stopping
        if self._by_default and problem.has_own_test and (message := self._own_test(state, False)):
            return Reason.CONVERGED_RTOL, message
        if not (stopping.catol or stopping.crtol or problem.is_feasible(state)):
            return None
        if self._by_default and problem.has_own_test:
            return beside_any_test(stopping, now)
        verdict = converged(stopping, now, not problem.has_objective, self._by_default)
        if verdict and self._is_default(verdict) and not self._method.is_accurate(state):
            return None
        return verdict

    def limit(self, seconds: float) -> Verdict | None:
        most_iterations, most_seconds = self._stopping.max_its, self._stopping.max_time
        if self._progress.nit >= most_iterations:
            message = f"reached the limit of {most_iterations} iterations (-tao_max_its)"
            return Reason.DIVERGED_MAXITS, message
        if most_seconds is not None and self._problem.space.any(seconds >= most_seconds):
            message = f"reached the limit of {most_seconds:g} s (-tao_max_time)"
            return Reason.DIVERGED_MAXTIME, message
        return None

    def decide(self, state: State, claim: Verdict | None) -> Verdict | None:
        """Confirm the claim, or else see whether there is any point in going on."""
        if claim and not (self._is_default(claim) and self._is_far(state)):
            tested = state.fun, self._progress.now.gnorm
            self._confirm(state)
            if tested == (state.fun, self._progress.now.gnorm):
                return claim
            if verdict := self.claim(state):
                return verdict
        idle = self._progress.idle
        if idle == _IDLE_UNTIL_PROBE:
            return self.test_precision(state, stalled=False)
        if idle >= _IDLE_UNTIL_STALL:
            return self.test_precision(state, stalled=True) or (
                Reason.DIVERGED_STALLED,
                f"neither f nor gnorm has fallen in {idle} iterations: the tolerance may be "
                "below what rounding allows, or a derivative wrong (-tao_test_gradient)",
            )
        bottomless = state.fun < _BOTTOMLESS * max(1.0, abs(self._progress.history[0][1]))
        if bottomless and self._problem.is_feasible(state):
            return Reason.DIVERGED_UNBOUNDED, "the objective appears to be unbounded below"
        return None

    def test_precision(self, state: State, *, stalled: bool) -> Verdict | None:
        """The half of the default test that applies when progress has ended."""
        if self._by_default and self._problem.has_own_test:
            message = self._own_test(state, True) if stalled else None
            return (Reason.CONVERGED_RTOL, message) if message else None
        if not (self._by_default and state.has_gradient):
            return None
        self.measure(state)
        if precision := self._precision_met(state, stalled):
            tested = state.fun
            self._confirm(state)
            if state.fun == tested or self._precision_met(state, stalled):
                message = f"x is a solution up to a relative change of {precision:.0e}"
                return Reason.CONVERGED_RTOL, message
        return None

    def review(self, state: State, reason: Reason, message: str) -> Verdict:
        """For an end that was not confirmed: check the best point, and explain a failure."""
        best = self._progress.best
        predicted = best.fun
        try:
            self._problem.confirm(best, solved=False)
        except Stop as complaint:
            reason, message, predicted = complaint.reason, complaint.message, math.nan
        if best.fun != predicted:
            state.copy_from(best)
            self._progress.best_gnorm = self._method.gnorm(state)
        if reason in STALLS and self._has_run_off(best):
            reason, message = Reason.DIVERGED_UNBOUNDED, _ENDLESS
        advice = self._method.diagnose(best) if reason < 0 else ""
        return reason, f"{message}; {advice}" if advice else message

    def _precision_met(self, state: State, stalled: bool) -> float | None:
        now = self._progress.now
        # Far enough out along a null direction, any residual passes for rounding error.
        ran_away = self._extent(state) > _RUNAWAY * max(now.first_extent, 1.0)
        if now.gnorm > (_EARNED if ran_away else _MOST_GROWTH) * now.first_gnorm:
            return None
        # The less hope there is of doing better, and the more was achieved, the less is asked.
        reduced = now.gnorm <= DEFAULT_REDUCTION * now.first_gnorm
        precision = (1e-10 if stalled else 1e-13) * (1e3 if reduced else 1.0)
        # Differences too noisy to show the first gradient cannot show that it has gone.
        error = np.minimum(self._problem.gradient_error(state), _MOST_NOISE * now.first_gnorm)
        feasible = feasible_enough(self._stopping, now, math.inf)
        if feasible and is_stationary_within(self._problem.local_model(), state, precision, error):
            return precision
        return None

    def _own_test(self, state: State, stalled: bool) -> str | None:
        feasible = feasible_enough(self._stopping, self._progress.now, math.inf)
        return self._problem.own_test(state, stalled) if feasible else None

    def _is_default(self, claim: Verdict) -> bool:
        return self._by_default and claim[0] is Reason.CONVERGED_RTOL

    def _is_far(self, state: State) -> bool:
        """Whether gnorm is small only because the start was far, or the slope has no end."""
        progress, now = self._progress, self._progress.now
        if self._problem.has_own_test or not (self._problem.has_objective and state.has_gradient):
            return False
        if now.gnorm > progress.probe_below:
            return True
        extent = self._extent(state)
        if now.gnorm * extent <= _EXHAUSTED * (progress.history[0][1] - state.fun):
            return False  # As at an infimum that no x attains.
        least_scale = min(1.0, max(now.first_extent, extent))
        distance = relative_distance(self._problem.local_model(), state, now.gnorm, least_scale)
        if distance > _ENDLESS_DISTANCE and extent > _ENDLESS_EXTENT * max(now.first_extent, 1.0):
            raise Stop(Reason.DIVERGED_UNBOUNDED, _ENDLESS)
        if distance > _NEAR:
            progress.probe_below = now.gnorm * max(_NEAR / distance, 0.01)
        return distance > _NEAR

    def _has_run_off(self, point: Point) -> bool:
        """Down a straight trough, x may grow until rounding hides the gradient from the steps."""
        if not self._progress.history:
            return False
        first_fun, now = self._progress.history[0][1], self._progress.now
        fell = point.fun < -_ENDLESS_EXTENT * max(abs(first_fun), 1.0)
        return fell and self._extent(point) > _ENDLESS_EXTENT * max(now.first_extent, 1.0)

    def _extent(self, point: Point) -> float:
        return self._problem.space.max(np.abs(point.x))

    def _confirm(self, state: State) -> None:
        self._method.confirm(state)
        try:
            self._problem.confirm(state, solved=True)
        except Stop as complaint:
            if complaint.reason is Reason.DIVERGED_NOT_QUADRATIC:
                self.measure(state)
                self._progress.keep(state)
            raise
        self.measure(state)
