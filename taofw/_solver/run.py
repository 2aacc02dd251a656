"""One solve, an iteration at a time: step, measure, report, test."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from taofw._components.method import Needs, State
from taofw._problem.application import Application
from taofw._problem.callbacks import CallbackProblem
from taofw._problem.derivative_check import check_derivatives
from taofw._problem.point import Point
from taofw._reasons import Reason, Stop
from taofw._registry.registry import registry
from taofw._solver.assembly import Assembly
from taofw._solver.audit import audit
from taofw._solver.checkpoint import Checkpoints
from taofw._solver.convergence import DEFAULT_REDUCTION, Verdict, converged, feasible_enough
from taofw._solver.precision import is_stationary_within
from taofw._solver.progress import Progress
from taofw._solver.result import HISTORY_FIELDS, Result, Status

Observer = Callable[[Status], object]

_STALLS = (Reason.DIVERGED_LS_FAILURE, Reason.DIVERGED_TR_REDUCTION, Reason.DIVERGED_STALLED)
_IDLE_UNTIL_PROBE = 4
_IDLE_UNTIL_STALL = 200
_BOTTOMLESS = -1e100


class Run:
    """Call `advance` until there is a `result`."""

    def __init__(
        self,
        assembly: Assembly,
        application: Application,
        observers: Sequence[Observer],
        custom_test: Callable[[Status], Any] | None,
        began: float,
    ) -> None:
        self.assembly, self.application = assembly, application
        self.problem, self.method = assembly.problem, assembly.method
        self.space, self.stopping = assembly.problem.space, assembly.stopping
        self._hooks = registry().manager.hook
        self._observers = [monitor.iteration for monitor in assembly.monitors] + list(observers)
        if self._hooks.taofw_iteration.get_hookimpls():
            self._observers.append(lambda status: self._hooks.taofw_iteration(status=status))
        self._custom_test = custom_test
        self._began = began
        self.state: State | None = None
        self.progress = Progress(Point(self.problem.start.x.copy(), self.space.zeros()))
        self.requested = Reason.CONTINUE_ITERATING
        """The reason with which the user has asked, on this rank, to stop."""
        self.result: Result | None = None
        self.busy = False
        path = assembly.checkpointing.checkpoint
        self._checkpoints = Checkpoints(assembly, path) if path else None

    def advance(self) -> None:
        """Evaluate the start, or take one iteration; then test."""
        self.busy = True
        try:
            verdict = self._guarded(self._begin if self.state is None else self._step)
            if verdict is None:
                verdict = self._judge()
            if verdict is not None:
                self._finish(*verdict)
        except BaseException as error:
            self.abandon(f"stopped by {type(error).__name__}")
            raise
        finally:
            self.busy = False
        if self.result is not None:
            self._hooks.taofw_solve_finished(result=self.result)

    def abandon(self, message: str) -> None:
        """End with the best point so far, unless the solve is over already."""
        if self.result is None:
            if self.space.ranks == 1:  # Other ranks may be anywhere, so nothing communicates.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    audit(self.problem, self.progress.best)
            self._publish(Reason.DIVERGED_USER, message)

    @property
    def current(self) -> Point:
        """The iterate; once the solve is over, the answer."""
        return self.state if self.state and self.result is None else self.progress.best

    def status(self) -> Status:
        state, now, result = self.state, self.progress.now, self.result
        return Status(
            nit=self.progress.nit,
            x=self.assembly.backend.export(self.current.x.copy()),
            fun=(result or now).fun,
            gnorm=(result or now).gnorm,
            cnorm=now.cnorm,
            step_length=state.step_length if state else 0.0,
            radius=state.radius if state else math.nan,
            nfev=self.problem.ledger.nfev,
            seconds=time.perf_counter() - self._began,
        )

    def duals(self, point: Point) -> tuple[Any, Any]:
        """The multipliers of the lower and upper bounds, as the user's vectors."""
        with np.errstate(all="ignore"):
            reached = point.x - point.gradient if self.method.interior else point.x
            lower, upper = self.problem.box.duals(reached, point.gradient)
        return self.assembly.backend.export(lower), self.assembly.backend.export(upper)

    def history(self) -> np.recarray[Any, Any]:
        return np.array(self.progress.history, dtype=HISTORY_FIELDS).view(np.recarray)

    def _guarded(self, work: Callable[[], Verdict | None]) -> Verdict | None:
        # Methods meet NaN and overflow by design, and test for them.
        with np.errstate(all="ignore"):
            try:
                return work()
            except Stop as stop:
                return stop.reason, stop.message

    def _begin(self) -> Verdict | None:
        problem, start = self.problem, self.problem.start
        self._hooks.taofw_solve_started(method=self.assembly.name, traits=problem.traits)
        recycle = self._recycles()
        for _, part in self.assembly.parts:
            part.reset(recycle)
        problem.evaluate(start, gradient=self.method.needs >= Needs.GRADIENT)
        self.progress.keep(start)
        if start.fun == math.inf:
            return self._bad_start()
        if isinstance(problem, CallbackProblem):
            check_derivatives(problem)
        problem.ledger.max_funcs = self.stopping.max_funcs or math.inf
        self.state = state = self.method.start(problem)
        self._measure(state)
        self.progress.now.first_gnorm = self.progress.now.gnorm
        if self._checkpoints and self._checkpoints.begin(state, self.progress):
            return None
        return self._record(state)

    def _recycles(self) -> bool:
        answer, self.assembly.last_answer = self.assembly.last_answer, None
        wanted = self.assembly.choice.recycle_history
        if answer is None or wanted is not None:
            return answer is not None and bool(wanted)
        return self.space.all(self.problem.box.project(answer) == self.problem.start.x)

    def _bad_start(self) -> Verdict:
        problem = self.problem
        value = problem.last_value if isinstance(problem, CallbackProblem) else math.inf
        culprit = "F" if problem.traits.complementarity else "the objective or its gradient"
        finite = math.isfinite(value := self.space.common(value))
        self.progress.best.fun = math.nan if finite and problem.traits.complementarity else value
        return Reason.DIVERGED_NAN, (
            f"{culprit} is NaN or infinite at the start: start elsewhere, or check that "
            "the routine fills or returns its result"
        )

    def _step(self) -> Verdict | None:
        state = self.state
        assert state is not None
        before = state.x.copy() if self.stopping.steptol else None
        try:
            self.method.step(state)
        except Stop as stop:
            if stop.reason in _STALLS and (verdict := self._test_precision(state, stalled=True)):
                return verdict
            raise
        if self.method.needs >= Needs.GRADIENT:
            self.problem.complete(state)
        self.progress.nit += 1
        self._measure(state)
        if before is not None:
            has_radius = not math.isnan(state.radius)
            self.progress.now.reach = (
                state.radius if has_radius else self.space.norm(state.x - before)
            )
        return self._record(state)

    def _measure(self, state: State) -> None:
        now = self.progress.now
        gnorm, cnorm = self.method.gnorm(state), self.method.cnorm(state)
        now.fun, now.gnorm, now.cnorm, now.gap = state.fun, gnorm, cnorm, state.gap
        now.largest_cnorm = max(now.largest_cnorm, cnorm)

    def _record(self, state: State) -> Verdict | None:
        if not math.isfinite(state.fun) or math.isnan(self.progress.now.gnorm):
            return (
                Reason.DIVERGED_NAN,
                "the method reached a point where a value is NaN or infinite",
            )
        self.progress.record(state, state.step_length, self.problem.ledger.nfev)
        return None

    def _judge(self) -> Verdict | None:
        """Whether the solve ends here. Tests may change the state, so checkpoints come first."""
        limit = self._limit()
        if self._checkpoints and self.state:
            self._checkpoints.save(self.state, self.progress, last=bool(limit or self._converged()))
        request = self._observe()
        if request and self._checkpoints and self.state:
            self._checkpoints.save(self.state, self.progress, last=True)
        return request or self._guarded(self._test) or limit

    def _observe(self) -> Verdict | None:
        """Show the iterate to the user's code, and learn whether that wants the solve to end."""
        if self._observers or self._custom_test:
            with self.space.together():
                try:
                    self._notify()
                except StopIteration:
                    self.requested = Reason.DIVERGED_USER
        lowest = highest = float(self.requested)
        if self.space.ranks > 1:
            negated, highest = self.space.max_each((-lowest, highest))
            lowest = -negated
        if reason := Reason(int(lowest if lowest < 0 else highest)):
            return reason, "the user's test holds" if reason > 0 else "stopped by the user"
        return None

    def _notify(self) -> None:
        status = self.status()
        for observer in self._observers:
            observer(status)
        if self._custom_test is not None and (answer := self._custom_test(status)):
            is_reason = isinstance(answer, int) and answer is not True
            self.requested = Reason(answer) if is_reason else Reason.CONVERGED_USER

    def _test(self) -> Verdict | None:
        state, progress = self.state, self.progress
        assert state is not None
        if self._converged():
            self._confirm(state)
            if verdict := self._converged():
                return verdict
        if progress.idle in (_IDLE_UNTIL_PROBE, _IDLE_UNTIL_STALL):
            stalled = progress.idle == _IDLE_UNTIL_STALL
            if verdict := self._test_precision(state, stalled=stalled):
                return verdict
        if progress.idle >= _IDLE_UNTIL_STALL:
            return Reason.DIVERGED_STALLED, (
                f"neither f nor gnorm has fallen in {progress.idle} iterations: the tolerance may "
                "be below what rounding allows, or a derivative wrong (-tao_test_gradient)"
            )
        if state.fun < _BOTTOMLESS * max(1.0, abs(progress.history[0][1])):
            return Reason.DIVERGED_UNBOUNDED, "the objective appears to be unbounded below"
        return None

    def _limit(self) -> Verdict | None:
        stopping = self.stopping
        if self.progress.nit >= stopping.max_its:
            return Reason.DIVERGED_MAXITS, (
                f"reached the limit of {stopping.max_its} iterations (-tao_max_its)"
            )
        limit = stopping.max_time
        if limit is not None and self.space.any(time.perf_counter() - self._began >= limit):
            return Reason.DIVERGED_MAXTIME, f"reached the limit of {limit:g} s (-tao_max_time)"
        return None

    def _converged(self) -> Verdict | None:
        if self._custom_test is not None and self.stopping.by_default:
            return None
        verdict = converged(self.stopping, self.progress.now, self.problem.traits.complementarity)
        by_default = verdict and self.stopping.by_default and verdict[0] is Reason.CONVERGED_RTOL
        return None if by_default and not self.method.is_accurate(self.state) else verdict

    def _confirm(self, state: State) -> None:
        self.method.confirm(state)
        if complaint := audit(self.problem, state):
            self._measure(state)
            self.progress.keep(state)
            raise complaint
        self._measure(state)

    def _test_precision(self, state: State, *, stalled: bool) -> Verdict | None:
        now = self.progress.now
        if self._custom_test or not (self.stopping.by_default and state.has_gradient):
            return None
        self._measure(state)
        if not feasible_enough(self.stopping, now, math.inf):
            return None
        # The less hope there is of doing better, and the more was achieved, the less is asked.
        reduced = now.gnorm <= DEFAULT_REDUCTION * now.first_gnorm
        precision = (1e-10 if stalled else 1e-13) * (1e3 if reduced else 1.0)
        if not is_stationary_within(self.problem, state, precision):
            return None
        self._confirm(state)
        return Reason.CONVERGED_RTOL, f"x is a solution up to a relative change of {precision:.0e}"

    def _finish(self, reason: Reason, message: str) -> None:
        progress, state = self.progress, self.state
        if state is not None:
            with np.errstate(all="ignore"):
                if reason > 0:
                    progress.keep(state)
                if reason is not Reason.DIVERGED_NOT_QUADRATIC and (reason < 0 or self.requested):
                    reason, message = self._review(state, reason, message)
        self._publish(reason, message)

    def _review(self, state: State, reason: Reason, message: str) -> Verdict:
        """For an end that `_confirm` has not seen: check the best point, and explain a failure."""
        best, predicted = self.progress.best, self.progress.best.fun
        if complaint := audit(self.problem, best):
            reason, message = complaint.reason, complaint.message
        if complaint or best.fun != predicted:
            state.copy_from(best)
            self.progress.best_gnorm = self.method.gnorm(state)
        advice = self.method.diagnose(best) if reason < 0 else ""
        return reason, f"{message}; {advice}" if advice else message

    def _publish(self, reason: Reason, message: str) -> None:
        assembly, progress, ledger = self.assembly, self.progress, self.problem.ledger
        best, export = progress.best, assembly.backend.export
        # The start's array is spare by now, and remembers the answer for a warm re-solve.
        assembly.last_answer = self.problem.start.x
        np.copyto(assembly.last_answer, best.x)
        lower_duals, upper_duals = self.duals(best)
        self.result = Result(
            x=export(best.x),
            fun=best.fun,
            jac=export(best.gradient) if best.has_gradient else None,
            gnorm=progress.best_gnorm,
            reason=reason,
            message=message,
            method=assembly.name,
            nit=progress.nit,
            nfev=ledger.nfev,
            njev=ledger.njev,
            nhev=ledger.nhev,
            history=self.history(),
            lower_duals=lower_duals,
            upper_duals=upper_duals,
            seconds=time.perf_counter() - self._began,
            counts=dict(ledger.counts),
            notes=assembly.notes(),
            grid=self.application.grid,
            box=self.problem.box,
        )
        for monitor in assembly.monitors:
            monitor.finish(self.result)
