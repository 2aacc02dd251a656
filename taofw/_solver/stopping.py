"""Measures a method's iterates and decides whether the solve has succeeded, or cannot."""

import copy
import math

import numpy as np

from taofw._optimality.certificates import Polyhedron
from taofw._optimality.conditions import Conditions
from taofw._optimality.derivative import Derivative
from taofw._optimality.termination import ACCURACY, Converged
from taofw._plugins.method import State
from taofw._problem.point import Point
from taofw._reasons import Reason, Stop
from taofw._solver.assembly import Assembly
from taofw._solver.default_test import DefaultTest, Restart
from taofw._solver.progress import Progress
from taofw._solver.tolerances import (
    Verdict,
    beside_any_test,
    feasible_enough,
    meets_tolerance,
    sufficient_gnorm,
)

STALLS = (Reason.DIVERGED_LS_FAILURE, Reason.DIVERGED_TR_REDUCTION, Reason.DIVERGED_STALLED)
Decision = Verdict | Converged | Restart | None

_IDLE_UNTIL_LOOK = 4  # Methods that converge gain something in fewer iterations.
_IDLE_UNTIL_STALL = 200  # More than the recoveries and non-monotone searches of our methods take.
RUN_OFF = 1e12  # In x and in f: a start is seldom that far from a solution.
ENDLESS = "f keeps falling as x grows without limit"
_FURTHEST = 1e30  # In x: the widest change of units, 1e24, and a far start.
_BOTTOMLESS = -1e100  # Times |f(x0)|: squares of such numbers are about to overflow.


class StoppingTest:
    """With `own_test`, the user's test takes the place of the default one."""

    def __init__(self, assembly: Assembly, progress: Progress, *, own_test: bool) -> None:
        self._problem, self._method = assembly.problem, assembly.method
        self._stopping, self._progress = assembly.stopping, progress
        self._by_default = self._stopping.by_default and not own_test
        self.default = None if self._problem.has_own_test else DefaultTest(assembly, progress)

    def measure_start(self, state: State) -> None:
        self.measure(state)
        now, schedule = self._progress.now, self._progress.schedule
        self._progress.best_gnorm = now.first_gnorm = now.gnorm
        now.first_extent = self._extent(state)
        schedule.begin(self._problem.space.size, self.default.reduction if self.default else 0)

    def measure(self, state: State) -> None:
        """In the user's units, and for the default test in the method's."""
        now, problem, method = self._progress.now, self._problem, self._method
        gnorm, cnorm, fun = method.gnorm(state), method.cnorm(state), state.fun
        self._progress.schedule.gnorm = gnorm
        if (unit := problem.unit) is not None:
            outward = copy.copy(state)
            outward.x, outward.gradient = state.x * unit, state.gradient / unit
            with problem.in_users_units():
                gnorm = (
                    method.gnorm(outward) if state.has_gradient else gnorm / problem.space.min(unit)
                )
                cnorm = cnorm if method.feasible else method.cnorm(outward)
            fun = fun if problem.has_objective else gnorm * gnorm / 2
        now.fun, now.gnorm, now.cnorm, now.gap = fun, gnorm, cnorm, state.gap
        now.largest_cnorm = max(now.largest_cnorm, cnorm)

    def sufficient_gnorm(self) -> float:
        """In the method's units; zero if none is known."""
        if self._by_default:
            return (self._stopping.accuracy or ACCURACY) / 10 * self._progress.schedule.first_gnorm
        unit, first = self._problem.unit, self._progress.now.first_gnorm
        smallest = 1.0 if unit is None else self._problem.space.min(unit)
        return smallest * sufficient_gnorm(self._stopping, first)

    def claim(self, state: State) -> Verdict | None:
        """The test that holds, before any confirmation; the core's default one aside."""
        now, problem, stopping = self._progress.now, self._problem, self._stopping
        if not feasible_enough(stopping, now, math.inf):
            return None
        if self._by_default and not self.default and (message := problem.own_test(state, False)):
            return Reason.CONVERGED_RTOL, message
        if not (stopping.catol or stopping.crtol or problem.is_feasible(state)):
            return None
        return (not self._by_default and meets_tolerance(stopping, now)) or beside_any_test(
            stopping, now
        )

    def is_due(self) -> bool:
        """Whether the default test may end the solve at this iterate."""
        return self._by_default and self.default is not None and self._progress.schedule.is_due

    def limit(self, seconds: float) -> Verdict | None:
        most_iterations, most_seconds = self._stopping.max_its, self._stopping.max_time
        if self._progress.nit >= most_iterations:
            message = f"reached the limit of {most_iterations} iterations (-tao_max_its)"
            return Reason.DIVERGED_MAXITS, message
        if most_seconds is not None and self._problem.space.any(seconds >= most_seconds):
            message = f"reached the limit of {most_seconds:g} s (-tao_max_time)"
            return Reason.DIVERGED_MAXTIME, message
        return None

    def decide(self, state: State, claim: Verdict | None) -> Decision:
        """Confirm the claim, or else see whether there is any point in going on."""
        progress, schedule, default = self._progress, self._progress.schedule, self.default
        if claim and (claim := self._confirmed(state, claim)):
            on_gradient = claim[0] in (Reason.CONVERGED_ATOL, Reason.CONVERGED_RTOL)
            return (default and on_gradient and default.confirm_tolerance(state)) or claim
        if progress.idle >= _IDLE_UNTIL_STALL:
            cause = (
                f"neither f nor gnorm has fallen in {progress.idle} iterations: the tolerance may "
                "be below what rounding allows, or a derivative wrong (-tao_test_gradient)"
            )
            return self.at_stall(state) or (Reason.DIVERGED_STALLED, cause)
        bottomless = state.fun < _BOTTOMLESS * max(1.0, abs(progress.history[0][1]))
        if bottomless and self._problem.is_feasible(state) and self._may_be_unbounded(state):
            return Reason.DIVERGED_UNBOUNDED, "the objective appears to be unbounded below"
        if default is None:
            return None
        slow = schedule.is_time_to_review(progress.nit)
        if not self._by_default:
            return default.review(state, stalled=False) if slow else None
        if schedule.gnorm == 0 and self._problem.violation(state) == 0 and self._is_feasible():
            cause = "gnorm is zero, but that proves nothing here"
            return self.at_stall(state) or (Reason.DIVERGED_STALLED, cause)
        due = self.is_due() and (default.accuracy > ACCURACY or self._method.is_accurate(state))
        is_idle = progress.idle == _IDLE_UNTIL_LOOK and state.has_gradient
        slow = slow and (state.has_gradient or self._method.is_accurate(state))
        if (due or slow or is_idle) and self._is_feasible():
            if self._extent(state) > _FURTHEST * max(progress.now.first_extent, 1.0):
                return Reason.DIVERGED_STALLED, "x grows without limit: there may be no solution"
            is_stuck = slow and progress.idle > _IDLE_UNTIL_STALL // 2
            return self._checked(state, default.examine(state, stalled=is_stuck))
        return None

    def at_stall(self, state: State) -> Decision:
        """The method can do no more. Its iterate may be as good as the function allows."""
        self.measure(state)
        if not self._is_feasible():
            return None
        if self.default is None:
            message = self._by_default and self._problem.own_test(state, True)
            return (Reason.CONVERGED_RTOL, message) if message else None
        if self._by_default:
            return self._checked(state, self.default.examine(state, stalled=True))
        return self.default.review(state, stalled=True)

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
            self.measure(state)
            self._progress.keep(state)
        if reason in STALLS and self._has_run_off(best):
            reason = Reason.DIVERGED_UNBOUNDED if self._may_be_unbounded(best) else reason
            message = ENDLESS
        elif reason in STALLS and self._progress.schedule.failure:
            message = self._progress.schedule.failure
        with self._problem.in_users_units() as outward:
            advice = self._method.diagnose(outward(best)) if reason < 0 else ""
        return reason, f"{message}; {advice}" if advice else message

    def confirm(self, state: State) -> None:
        """Let the class check the values of the answer."""
        self.audit(state, state, solved=True)
        self.measure(state)

    def audit(self, state: State, point: Point, *, solved: bool) -> None:
        """If `point` refutes a quadratic model, the solve ends there, with the true values."""
        try:
            self._problem.confirm(point, solved=solved)
        except Stop as complaint:
            if complaint.reason is Reason.DIVERGED_NOT_QUADRATIC:
                state.copy_from(point)
                self.measure(state)
                self._progress.keep(state)
            raise

    def _confirmed(self, state: State, claim: Verdict) -> Verdict | None:
        tested = self._progress.now.fun, self._progress.now.gnorm
        self._method.confirm(state)
        self.confirm(state)
        return (
            claim
            if tested == (self._progress.now.fun, self._progress.now.gnorm)
            else self.claim(state)
        )

    def _checked(self, state: State, finding: Converged | Restart | None) -> Decision:
        self.measure(state)  # The method may have corrected it.
        return finding

    def _is_feasible(self) -> bool:
        return feasible_enough(self._stopping, self._progress.now, math.inf)

    def _may_be_unbounded(self, point: Point) -> bool:
        """A quadratic must have a ray along which it falls. Of other functions, values are all."""
        problem, origin = self._problem, self._problem.scaling.origin
        if not problem.traits.quadratic:
            return True
        problem.evaluate(start := Point(origin.copy(), problem.space.empty()))
        at, ray = Conditions(problem, start), point.x - origin
        rows = () if at.rows is None else (at.rows.jacobian, at.rows.limits)
        units = problem.space.zeros() + 1.0
        hessian = Derivative(at).matrix.multiply
        return Polyhedron(problem.box, *rows).has_ray(ray, start.gradient, hessian, units)

    def _has_run_off(self, point: Point) -> bool:
        """Along a ray, x may grow until rounding hides the gradient from the steps."""
        if not self._progress.history:
            return False
        first_fun, now = self._progress.history[0][1], self._progress.now
        fell = point.fun < -RUN_OFF * max(abs(first_fun), 1.0)
        return fell and self._extent(point) > RUN_OFF * max(now.first_extent, 1.0)

    def _extent(self, point: Point) -> float:
        unit = self._problem.unit
        return self._problem.space.max(np.abs(point.x if unit is None else point.x * unit))
