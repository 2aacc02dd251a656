"""One solve, an iteration at a time: step, measure, report, test."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from taofw._linalg.space import Vector
from taofw._optimality.termination import ACCURACY, Converged
from taofw._plugins.method import State
from taofw._plugins.monitor import Monitor
from taofw._plugins.registry import registry
from taofw._problem.declarations import Needs
from taofw._problem.point import Point
from taofw._problem.result import Result, Status
from taofw._reasons import Reason, Stop
from taofw._solver.assembly import Assembly
from taofw._solver.checkpoint.resume import Checkpoints
from taofw._solver.default_test import Restart
from taofw._solver.observers import Observer, Observers
from taofw._solver.outcome import conclude
from taofw._solver.progress import Progress
from taofw._solver.stopping import STALLS, Decision, StoppingTest
from taofw._solver.tolerances import Verdict
from taofw._solver.units import as_powers_of_two


class Run:
    """Call `advance` until there is a `result`."""

    def __init__(
        self,
        assembly: Assembly,
        observers: Sequence[Observer],
        custom_test: Callable[[Status], Any] | None,
        began: float,
    ) -> None:
        self.assembly = assembly
        self.problem, self.method = assembly.problem, assembly.method
        self.space, self.stopping = assembly.problem.space, assembly.stopping
        self._hooks = registry().manager.hook
        monitors = [monitor.iteration for monitor in assembly.monitors]
        self.observers = Observers(self.space, [*monitors, *observers], custom_test)
        self._began = began
        self.state: State | None = None
        self.progress = Progress(
            Point(self.problem.start.x.copy(), self.space.zeros()),
            borrows=self.method._spares_old_iterate,
        )
        self._stopping_test = StoppingTest(
            assembly, self.progress, own_test=custom_test is not None
        )
        self._next_move: Converged | Restart | None = None
        """A step of the stopping test's own, which is to be the next iteration."""
        self._error = math.nan
        self.result: Result | None = None
        # gnorm says little where the core cannot even out the units, or far from a root.
        is_early = not self.problem.has_objective and (self.stopping.accuracy or 0) > ACCURACY
        self._follows_steps = self.method.interior or not self.problem.scalable or is_early
        self.busy = False
        path = assembly.checkpointing.checkpoint
        self._checkpoints = Checkpoints(assembly, path) if path else None

    def advance(self, *, to_the_end: bool = False) -> None:
        """Evaluate the start, or take one iteration; then test."""
        self.busy = True
        try:
            # Methods meet NaN and overflow by design, and test for them.
            with np.errstate(all="ignore"):
                try:
                    verdict = self._step(self.state) if self.state else self._begin()
                    while to_the_end and self.state and verdict is None:
                        verdict = self._step(self.state)
                except Stop as stop:
                    verdict = stop.reason, stop.message
                if verdict is not None:
                    self._finish(*verdict)
        except BaseException as error:
            with contextlib.suppress(BaseException), self.space.together():
                raise  # Making the result takes all ranks, so they must first learn of the error.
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
                    self.problem.confirm(self.progress.best, solved=False)
            self._publish(Reason.DIVERGED_USER, message)

    @property
    def current(self) -> Point:
        """The iterate, or once the solve is over the answer, in the user's units."""
        point = self.state if self.state and self.result is None else self.progress.best
        return point if (unit := self.problem.unit) is None else point.in_units(1 / unit)

    def status(self) -> Status:
        state, now, result = self.state, self.progress.now, self.result
        return Status(
            nit=self.progress.nit,
            x=self.problem.backend.export(self.current.x.copy()),
            fun=(result or now).fun,
            gnorm=(result or now).gnorm,
            cnorm=now.cnorm,
            step_length=state.step_length if state else 0.0,
            radius=state.radius if state else math.nan,
            nfev=self.problem.counters.nfev,
            seconds=self._seconds(),
        )

    def _begin(self) -> Verdict | None:
        problem, start = self.problem, self.problem.start
        self._hooks.taofw_solve_started(method=self.assembly.name, traits=problem.traits)
        recycle, scale = self._recycles(), problem.x_scale
        given = scale is not None and problem.scalable and problem.metric.is_euclidean
        unit = as_powers_of_two(scale) if scale is not None and given else None
        if recycle and problem.finds_units:  # What is recycled was learnt in the last units.
            unit = self.assembly.last_unit
        for _, part in self.assembly.parts:
            part.reset(recycle)
        try:
            problem.begin(self.method)
        finally:
            if start.has_gradient or start.fun != math.inf:
                self.progress.now.fun = start.fun
                self.progress.keep(start)
        problem.scaling.first_fun = start.fun
        test, checkpoints = self._stopping_test, self._checkpoints
        if checkpoints:
            checkpoints.note_problem()
        if checkpoints and checkpoints.resumes:
            unit = checkpoints.stored_unit()
        if unit is not None:
            problem.start = self._rescale(unit, start)
        problem.counters.max_funcs = self.stopping.max_funcs or math.inf
        self.state = state = self.method.start(problem)
        test.measure_start(state)
        if checkpoints and checkpoints.begin(state, self.progress):
            self.progress.schedule.gnorm = self.method.gnorm(state)
        else:
            self._record(state)
            seeks = test.default and not recycle and self.stopping.max_its
            if restart := seeks and test.default and test.default.rescale_at_start(state):
                state = self._restart(state, restart)
                test.measure_start(state)
        self.method.sufficient_gnorm = test.sufficient_gnorm()
        return self._judge(state)

    def _rescale(self, change: Vector, point: Point) -> Point:
        """Multiply the method's units by `change`, and return `point` in the new ones."""
        problem, progress = self.problem, self.progress
        problem.rescale(change if problem.unit is None else problem.unit * change)
        progress.best, progress.borrowed = progress.best.in_units(change), False
        return point.in_units(change)

    def _restart(self, state: State, restart: Restart) -> State:
        """Start the method afresh. A move is an iteration, but is not yet judged."""
        problem, progress, schedule = self.problem, self.progress, self.progress.schedule
        point, gnorm = restart.point.copy(), schedule.gnorm
        moved = self.space.any(point.x != state.x)
        progress.secure()
        if not moved and progress.best.fun >= point.fun:
            progress.best.copy_from(point)  # Its gradient may be a better one.
        problem.complete(point)
        self._stopping_test.audit(state, point, solved=False)
        problem.start = point if restart.units is None else self._rescale(restart.units, point)
        for _, part in self.assembly.parts:
            if not isinstance(part, Monitor):
                part.reset(False)
        fresh: State = self.method.start(problem)
        self.state = state = fresh
        self._stopping_test.measure(state)
        if restart.units is not None and gnorm and schedule.gnorm:
            schedule.first_gnorm *= schedule.gnorm / gnorm
            schedule.threshold *= schedule.gnorm / gnorm
            self.method.sufficient_gnorm = self._stopping_test.sufficient_gnorm()
        if moved:
            reduction = self._stopping_test.default.reduction if self._stopping_test.default else 0
            schedule.reopen(reduction)
            progress.nit += 1
            self._record(state)
        progress.idle = 0
        return state

    def _carry_out(self, state: State, decision: Decision) -> Verdict | None:
        if not isinstance(decision, Converged | Restart):
            return decision
        progress, moves = self.progress, self._moves(state, decision)
        if progress.nit >= self.stopping.max_its and (moves or isinstance(decision, Restart)):
            return None
        if isinstance(decision, Restart):
            return self._judge(self._restart(state, decision), observed=not moves)
        if decision.point is not state:
            state.copy_from(decision.point)
            state.gap = math.nan if moves else state.gap
            if not self.problem.has_objective:
                state.fun = self.method.gnorm(state) ** 2 / 2
        self._error = decision.error
        self._stopping_test.confirm(state)
        if moves:
            progress.nit, state.step_length = progress.nit + 1, 1.0
            self._record(state)
            self.observers.show(self.status)
        reason = Reason.CONVERGED_RTOL if progress.now.gnorm else Reason.CONVERGED_ATOL
        return reason, decision.message

    def _moves(self, state: State, decision: Converged | Restart) -> bool:
        return decision.point is not state and self.space.any(decision.point.x != state.x)

    def _recycles(self) -> bool:
        answer, self.assembly.last_answer = self.assembly.last_answer, None
        asked = self.assembly.choice.recycle_history
        if answer is None or asked is not None:
            return answer is not None and bool(asked)
        return self.space.all(self.problem.box.project(answer) == self.problem.start.x)

    def _step(self, state: State) -> Verdict | None:
        if move := self._next_move:
            self._next_move = None
            return self._carry_out(state, move)
        before = state.x.copy() if self.stopping.steptol or self._follows_steps else None
        try:
            self.method.step(state)
        except Stop as stop:
            decision = self._stopping_test.at_stall(state) if stop.reason in STALLS else None
            if decision is not None:
                return self._carry_out(state, decision)
            if stop.reason not in STALLS or not self.method.recover(state):
                raise
        if self.method.needs >= Needs.GRADIENT:
            self.problem.complete(state)
        self.progress.nit += 1
        self._stopping_test.measure(state)
        if before is not None and self._follows_steps:
            scaling, schedule = self.problem.scaling, self.progress.schedule
            scaling.note(state.x)
            schedule.step = (
                self.space.largest_ratio(state.x - before, scaling.ranges(state.x)) or math.inf
            )
        if before is not None and self.stopping.steptol:
            unit = 1.0 if self.problem.unit is None else self.problem.unit
            step, radius = (
                self.space.norm(unit * (state.x - before)),
                state.radius * self.space.max(unit),
            )
            self.progress.now.reach = step if math.isnan(radius) else radius
        self._record(state)
        return self._judge(state)

    def _record(self, state: State) -> None:
        if not math.isfinite(state.fun) or math.isnan(self.progress.now.gnorm):
            raise Stop(
                Reason.DIVERGED_NAN, "the method reached a point with NaN or infinite values"
            )
        rank = self.problem.rank(state, self.progress.now.gnorm)
        self.progress.record(state, rank, state.step_length, self.problem.counters.nfev)

    def _judge(self, state: State, *, observed: bool = False) -> Verdict | None:
        """Whether the solve ends here. Confirming may change the state, so saving comes first."""
        claim, limit = self._stopping_test.claim(state), self._stopping_test.limit(self._seconds())
        if self._checkpoints:
            self._checkpoints.save(
                state, self.progress, last=bool(claim or limit or self._stopping_test.is_due())
            )
        request = None if observed else self.observers.show(self.status)
        if request and self._checkpoints:
            self._checkpoints.save(state, self.progress, last=True)
        decision = request or self._stopping_test.decide(state, claim)
        if isinstance(decision, Converged | Restart) and not limit and self._moves(state, decision):
            self._next_move = decision  # A host that steps the solve must see this iterate first.
            return None
        return self._carry_out(state, decision) or limit

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _finish(self, reason: Reason, message: str) -> None:
        if self.state is not None:
            if reason > 0:
                self.progress.keep(self.state)
            if reason is not Reason.DIVERGED_NOT_QUADRATIC and (
                reason < 0 or self.observers.requested
            ):
                reason, message = self._stopping_test.review(self.state, reason, message)
        self._publish(reason, message)

    def _publish(self, reason: Reason, message: str) -> None:
        self.result = conclude(
            self.assembly,
            self.progress,
            (reason, message),
            self._error if reason > 0 else math.nan,
            self._seconds(),
        )
        for monitor in self.assembly.monitors:
            monitor.finish(self.result)
