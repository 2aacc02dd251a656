"""The interior-point method of Wächter and Biegler (2006), assembled from its ingredients."""

import math

import attrs
import numpy as np

from tao_constrained.kkt import KktAssembler
from tao_constrained.pdipm.accuracy import Outlook, look_ahead
from tao_constrained.pdipm.barrier import Barrier
from tao_constrained.pdipm.hessian import HessianModel, Pairs
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.options import PdipmOptions
from tao_constrained.pdipm.phase import (
    Pace,
    Phase,
    cold_start,
    warm_push,
    warm_start,
    with_fitted_multipliers,
)
from tao_constrained.pdipm.restoration import Restoration
from tao_constrained.pdipm.scaling import find_scales, variable_sizes
from tao_constrained.pdipm.search import Acceptance, FilterSearch, Found
from tao_constrained.pdipm.slack_form import PUSH, SlackForm, pushed
from tao_constrained.pdipm.system import Corrections, NewtonSystem
from tao_constrained.problem.constrained import FEW_COLUMNS, Constrained, as_constrained
from taofw import Reason
from taofw.plugin import Method, Point, Problem, Setup, Solves, State, Stop, Vector

_FIRST_MU = 0.1  # The paper's.
_MOST_IDLE = 5  # Iterations without gain; a method that converges needs fewer.
_MOST_RESTARTS, _MOST_SADDLES = 3, 10  # These end a cycle.
_FAR_FROM_FEASIBLE = 1e-4  # θ_min of the paper.
_OUTGROWN = 1e8  # A scale that is off by this much leaves the regularization half of the digits.
_ENDLESS = 1e20  # More growth than the units of a variable could explain.
_RMU = 1e-2


@attrs.define(eq=False, kw_only=True)
class PdipmState(State):
    endless: Vector
    """The magnitude of each variable at which f counts as unbounded."""
    phase: Phase | None = None
    outlook: Outlook | None = None
    """From the iterate, once the stopping test has asked for it."""
    restarts: int = 0
    saddles: int = 0
    was_feasible: bool = False
    conflict: str = ""
    """The message, once x is a point of least violation."""


class Pdipm(Method[PdipmState]):
    """Primal-dual interior-point method with a filter line search."""

    solves = ("constrained", Solves.BOUNDED)
    interior = True
    option_classes = (PdipmOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(PdipmOptions)
        self.factorization = setup.factorization()

    @staticmethod
    def objection(problem: Constrained, name: str) -> str | None:
        if problem.space.size > FEW_COLUMNS and not problem.jacobian(problem.start).has_entries:
            return f"{name} needs the entries of the constraints' Jacobians: use tao_almm"
        return None

    def place_start(self, problem: Constrained) -> bool:
        """Move a cold start off its bounds before f is evaluated. Whether it has moved."""
        if problem.first_multipliers is not None:
            return False
        x, box = problem.start.x, problem.box
        inside = pushed(x, box.lower, box.upper, variable_sizes(problem, problem.start), PUSH)
        moves = self.space.any(inside != x)
        x[:] = inside
        return moves

    def start(self, problem: Problem) -> PdipmState:
        self._program = program = as_constrained(problem)
        self._assembler = KktAssembler(program)
        self._phase: Phase | None = None
        endless = _ENDLESS * np.maximum(np.abs(problem.start.x), 1.0)
        state = PdipmState.at(problem.start, endless=endless)
        if program.first_multipliers is not None:
            program.set_multipliers(state, program.first_multipliers)
        return state

    def step(self, state: PdipmState) -> None:
        """Choose μ, solve Newton's equations with the right inertia, and search with the filter."""
        phase = self._prepare(state)
        now = self._conditions(state, phase)
        phase.barrier.review(now)
        found = self._search(now, phase) if phase.pace.idle < _MOST_IDLE else None
        if found is None:
            self._recover(state, now, phase)
            return
        self._model.learn(now, found.after)
        phase.pace.note(now, found, phase.barrier.mu)
        phase.steps, state.step_length = phase.steps + 1, found.step
        self._settle(state, phase, found.after)

    def is_accurate(self, state: PdipmState) -> bool:
        return self._program is not self.problem or self._is_near(state, stalled=False)

    def is_nearly_accurate(self, state: PdipmState) -> bool:
        return self._is_near(state, stalled=True)

    def _search(self, now: Conditions, phase: Phase) -> Found | None:
        if not self._factor(now, phase.corrections):
            return None
        barrier = phase.barrier
        while True:
            candidates = barrier.candidates(now, self._system)
            search = FilterSearch(now, self._system, phase.acceptance, barrier.mu)
            if (found := search.search(candidates)) or not (barrier.is_free and now.form.bounds):
                return found
            barrier.hold(now)

    def _factor(self, now: Conditions, corrections: Corrections) -> bool:
        point = now.here.point
        hessian, jacobian = self._model.at(point), self._form.jacobian_rows(point)
        return self._system.factor(hessian, jacobian, now.diagonal(), corrections)

    def _is_near(self, state: PdipmState, *, stalled: bool) -> bool:
        if (phase := state.phase) is None:
            return False
        if state.outlook is None:
            now, corrections = self._conditions(state, phase), attrs.evolve(phase.corrections)
            if self.space.all(state.gradient == 0):  # Then zero multipliers prove x stationary.
                self._program.set_multipliers(now.here.point, 0 * now.y)
                now = Conditions(now.form, now.here, 0 * now.y, now.z)
            if not self._factor(now, corrections):
                return stalled
            state.outlook = look_ahead(now, self._system, corrections.shift * self._model.is_exact)
        return state.outlook.is_small(self._program, state, stalled=stalled)

    def _is_done(self, state: PdipmState) -> bool:
        return self._program.is_nearly_solved(state) and self.is_nearly_accurate(state)

    def _prepare(self, state: PdipmState) -> Phase:
        """End the solve, or start afresh, if the last iterate calls for it."""
        program, phase = self._program, state.phase
        if state.conflict:
            raise Stop(Reason.DIVERGED_INFEASIBLE, state.conflict)
        if phase is None:
            return self._begin(state, state.x, program.first_multipliers)
        if state.outlook and state.outlook.downhill is not None:
            if state.saddles == _MOST_SADDLES:
                raise Stop(Reason.DIVERGED_NOT_CONVEX, "the method keeps coming back to a saddle")
            state.saddles += 1
            program.counters.counts["saddles left"] += 1
            return self._begin(state, state.outlook.downhill, program.multipliers(state))
        if self.space.any(np.abs(state.x) > state.endless) and program.is_nearly_feasible(state):
            raise Stop(Reason.DIVERGED_UNBOUNDED, "f keeps falling as x grows without limit")
        if self.space.any(np.abs(state.x) > _OUTGROWN * phase.scales.x):
            return self._begin(state, state.x, program.multipliers(state), phase.scales.x)
        return phase

    def _begin(
        self, state: PdipmState, x: Vector, multipliers: Vector | None, least: Vector | float = 0.0
    ) -> Phase:
        """Find scales and start near `x`: warm if there are `multipliers`."""
        program, box, pairs = self._program, self._program.box, Pairs()
        self._move(state, x)
        scales = find_scales(program, state, least)
        self._use(form := SlackForm(program, scales), pairs)
        push = PUSH if multipliers is None else warm_push(form, state, multipliers)
        is_placed = state.phase is None and multipliers is None and program is self.problem
        if not is_placed:
            self._move(state, pushed(state.x, box.lower, box.upper, scales.x, push))
        if multipliers is None:
            at, mu = cold_start(form, self._system, state.copy()), _FIRST_MU
        else:
            at = warm_start(form, state.copy(), multipliers, push)
            mu = at.complementarity or _FIRST_MU
        adaptive = self.options.barrier == "adaptive"
        self._phase = state.phase = phase = Phase(
            scales=scales,
            iterate=at.iterate(),
            barrier=Barrier(mu, adaptive, adaptive),
            acceptance=Acceptance(max(1.0, at.here.violation)),
            pairs=pairs,
        )
        self._settle(state, phase, at)
        return phase

    def _recover(self, state: PdipmState, now: Conditions, phase: Phase) -> None:
        """No step gains anything: the cause may be noise, the constraints, or the scales."""
        program, phase.pace = self._program, Pace()
        if now.here.violation > _FAR_FROM_FEASIBLE and self._restore(state, now, phase):
            return
        is_doubtful = program.objective.approximates_gradient or not self._is_done(state)
        if is_doubtful and program.measure_noise(state):
            phase.acceptance.filter.clear()
            state.outlook = None
            return
        if not self._is_done(state):
            if state.outlook and state.outlook.downhill is not None:
                return
            if now.here.violation <= _FAR_FROM_FEASIBLE and self._restore(state, now, phase):
                return
            if state.restarts < _MOST_RESTARTS and phase.steps and program is self.problem:
                state.restarts += 1
                self._begin(state, state.x, None)
                return
        raise Stop(
            Reason.DIVERGED_LS_FAILURE,
            "no step lowers f or the violation: a derivative may be wrong (-tao_test_gradient), "
            "or a function not smooth",
        )

    def _restore(self, state: PdipmState, now: Conditions, phase: Phase) -> bool:
        form, program = self._form, self._program
        if program.is_nearly_feasible(state):
            return False
        if (found := Restoration(form, self._system, self._model).restore(now.here)) is None:
            return False
        trial, conflict = found
        if conflict:
            program.measure_noise(trial.point)
            if not program.is_nearly_feasible(trial.point):
                if state.was_feasible:
                    return False
                state.conflict = conflict
        mu = max(phase.barrier.mu, _RMU * min(1.0, now.here.violation))
        at = with_fitted_multipliers(form, self._system, trial, np.minimum(mu / trial.gaps, 1e3))
        phase.barrier.is_free, phase.barrier.mu, phase.corrections = False, mu, Corrections()
        phase.acceptance.filter.clear()
        phase.pairs.clear()
        self._settle(state, phase, at)
        return True

    def _move(self, state: PdipmState, x: Vector) -> None:
        """Unless a function is undefined at `x`."""
        if self.space.any(x != state.x):
            self._program.evaluate(point := Point(x.copy(), self.space.empty()))
            if point.fun < math.inf:
                state.copy_from(point)

    def _settle(self, state: PdipmState, phase: Phase, at: Conditions) -> None:
        phase.iterate, state.outlook = at.iterate(), None
        state.copy_from(at.here.point)
        self._program.set_multipliers(state, self._form.user_multipliers(at.y))
        state.was_feasible = state.was_feasible or self._program.is_nearly_feasible(state)

    def _conditions(self, state: PdipmState, phase: Phase) -> Conditions:
        if phase is not self._phase:  # It comes from a checkpoint.
            self._phase = phase
            self._use(SlackForm(self._program, phase.scales), phase.pairs)
        here = self._form.trial(state.copy(), phase.iterate.w, phase.iterate.gaps)
        return Conditions(self._form, here, phase.iterate.y, phase.iterate.z)

    def _use(self, form: SlackForm, pairs: Pairs) -> None:
        self._form, self._system = form, NewtonSystem(form, self._assembler, self.factorization)
        self._model = HessianModel(form, pairs, self.options)
