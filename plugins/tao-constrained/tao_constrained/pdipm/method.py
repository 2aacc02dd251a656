"""The interior-point method of Wächter and Biegler (2006), assembled from its ingredients."""

import math
from typing import Literal

import attrs
import numpy as np

from tao_constrained.kkt import KktAssembler
from tao_constrained.pdipm.barrier import Barrier
from tao_constrained.pdipm.hessian import Hessian, HessianModel, Pairs
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.restoration import restore
from tao_constrained.pdipm.scaling import Scales, find_scales, variable_sizes
from tao_constrained.pdipm.search import Acceptance, FilterSearch
from tao_constrained.pdipm.slack_form import Iterate, SlackForm, Trial, pushed
from tao_constrained.pdipm.system import Corrections, NewtonSystem
from tao_constrained.problem.constrained import FEW_COLUMNS, Constrained, as_constrained
from taofw import Reason
from taofw.plugin import Method, Options, Point, Problem, Setup, Solves, State, Stop, Vector, option

_LARGEST_ESTIMATE = 1e3  # λ_max of the paper.


@attrs.frozen
class PdipmOptions(Options):
    """The primal-dual interior-point method."""

    prefix = "tao_pdipm"
    barrier: Literal["adaptive", "monotone"] = option(
        "adaptive", "Choose μ anew in each iteration, or hold it until its problem is solved"
    )
    hessian: Literal["given", "bfgs"] = option(
        "given", "Use the Hessians that are given, or a quasi-Newton matrix in any case"
    )
    vectors: int | None = option(
        None,
        f"Quasi-Newton pairs; without it 40 for up to {FEW_COLUMNS} variables, and else 6",
        within="[1, inf)",
    )


@attrs.define(eq=False, kw_only=True)
class Phase:
    """All that is in the method's own units, which it chooses anew when it starts afresh."""

    scales: Scales
    iterate: Iterate
    barrier: Barrier
    acceptance: Acceptance
    corrections: Corrections = attrs.Factory(Corrections)
    pairs: Pairs = attrs.Factory(Pairs)
    steps: int = 0
    idle: int = 0


@attrs.define(eq=False, kw_only=True)
class PdipmState(State):
    phase: Phase | None = None
    restarts: int = 0
    conflict: str = ""
    """The constraints that could not be met, once x is a point of least violation."""


class Pdipm(Method[PdipmState]):
    """Primal-dual interior-point method with a filter line search."""

    solves = ("constrained", Solves.BOUNDED)
    interior = True
    option_classes = (PdipmOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(PdipmOptions)
        self.factorization = setup.factorization()

    def place_start(self, problem: Constrained) -> bool:
        if problem.first_multipliers is not None:
            return False
        x, box = problem.start.x, problem.box
        inside = pushed(x, box.lower, box.upper, variable_sizes(problem, problem.start))
        moves = self.space.any(inside != x)
        x[:] = inside
        return moves

    def start(self, problem: Problem) -> PdipmState:
        self._program = as_constrained(problem)
        self._assembler = KktAssembler(self._program)
        self._phase: Phase | None = None
        return PdipmState.at(problem.start)

    def step(self, state: PdipmState) -> None:
        if state.conflict:
            raise Stop(Reason.DIVERGED_INFEASIBLE, state.conflict)
        phase = state.phase = self._enter(state.phase) if state.phase else self._begin(state)
        now = self._conditions(state, phase.iterate)
        phase.barrier.review(now)
        found = self._newton_step(now, phase)
        if found is None and phase.barrier.is_free and now.form.bounds:
            phase.barrier.hold(now)
            found = self._newton_step(now, phase)
        if found is None:
            return self._recover(state, now, phase)
        after, state.step_length = found
        self._accept(state, phase, now, after)
        phase.steps += 1
        moved = self.space.max(np.abs(after.here.w - now.here.w) / (np.abs(now.here.w) + 1e-300))
        slow = state.step_length < 1e-3 or (moved < 1e-13 and after.error() > 0.5 * now.error())
        phase.idle = phase.idle + 1 if slow else 0
        if self.space.max(np.abs(after.here.w[: now.form.n])) > 1e20:
            raise Stop(Reason.DIVERGED_UNBOUNDED, "f keeps falling as x grows without limit")

    def _newton_step(self, now: Conditions, phase: Phase) -> tuple[Conditions, float] | None:
        if phase.idle >= 5:
            return None
        point = now.here.point
        hessian, jacobian = self._model.at(point), self._form.jacobian_rows(point)
        if not self._system.factor(hessian, jacobian, now.diagonal(), phase.corrections):
            return None
        directions = phase.barrier.directions(now, self._system)
        return FilterSearch(now, self._system, phase.acceptance, phase.barrier.mu).search(
            directions
        )

    def _accept(self, state: PdipmState, phase: Phase, now: Conditions, after: Conditions) -> None:
        model, n = self._model, self._form.n
        if not model.is_exact:
            new, old = (model.unknown_gradient(c.here.point, after.y) for c in (after, now))
            model.learn((after.here.w - now.here.w)[:n], new - old)
        self._settle(state, phase, after)

    def _settle(self, state: PdipmState, phase: Phase, at: Conditions) -> None:
        phase.iterate = at.iterate()
        state.copy_from(at.here.point)
        self._program.set_multipliers(state, self._form.user_multipliers(at.y))

    def _conditions(self, state: PdipmState, iterate: Iterate) -> Conditions:
        here = self._form.trial(state.copy(), iterate.w, iterate.gaps)
        return Conditions(self._form, here, iterate.y, iterate.z)

    def _enter(self, phase: Phase) -> Phase:
        if phase is not self._phase:
            self._phase = phase
            self._use(SlackForm(self._program, phase.scales), phase.pairs)
        return phase

    def _use(self, form: SlackForm, pairs: Pairs) -> None:
        options = self.options
        self._form, self._system = form, NewtonSystem(form, self._assembler, self.factorization)
        self._model = HessianModel(
            form, pairs, uses_given=options.hessian == "given", memory=options.vectors
        )

    def _begin(self, state: PdipmState) -> Phase:
        program, pairs = self._program, Pairs()
        scales = find_scales(program, state)
        self._use(form := SlackForm(program, scales), pairs)
        here = form.start(state.copy())
        z = np.ones_like(here.gaps)
        at = self._with_multipliers(here, z)
        adaptive = self.options.barrier == "adaptive"
        self._phase = phase = Phase(
            scales=scales,
            iterate=at.iterate(),
            barrier=Barrier(0.1, adaptive, adaptive),
            acceptance=Acceptance(max(1.0, here.violation)),
            pairs=pairs,
        )
        self._settle(state, phase, at)
        return phase

    def _with_multipliers(self, here: Trial, z: Vector) -> Conditions:
        """With the y that fits the gradient best, unless that is very large."""
        form, zeros = self._form, np.zeros_like(here.residual)
        plain = Conditions(form, here, zeros, z)
        weights = np.ones_like(here.w)
        if zeros.size + self.space.ranks > 1 and self._system.factor(
            Hessian(), form.jacobian_rows(here.point), weights, Corrections()
        ):
            y = self._system.solve(plain.dual_residual, zeros)[1]
            if self.space.max(np.abs(y)) <= _LARGEST_ESTIMATE:
                return Conditions(form, here, y, z)
        return plain

    def _recover(self, state: PdipmState, now: Conditions, phase: Phase) -> None:
        form, program, here = self._form, self._program, now.here
        phase.idle = 0
        if here.violation > 1e-7 and program.violation(state) > 0:
            trial, stuck = restore(form, self._system, self._model, here, 0.01 * here.violation)
            if stuck and trial.violation > 1e-7:
                noise = np.concatenate((self.space.noise(), 0 * here.residual)) * form.moves
                x = pushed(
                    trial.point.x + 0.01 * noise[: form.n] * form.scales.x,
                    program.box.lower,
                    program.box.upper,
                    form.scales.x,
                )
                point = Point(x, self.space.empty())
                program.set_values(point, program.constraints.values(x))
                shaken = form.start(point)
                if shaken.violation < math.inf:
                    weights = form.scales.rows / self.space.max(form.scales.rows)
                    again, stuck = restore(
                        form,
                        self._system,
                        self._model,
                        shaken,
                        0.01 * trial.violation,
                        np.maximum(weights, 1e-4),
                    )
                    if not stuck or program.violation(again.point) < program.violation(trial.point):
                        trial = again
            program.evaluate_objective(trial.point)
            if trial.point.fun < math.inf:
                program.complete(trial.point)
            if trial.point.fun < math.inf:
                if stuck and trial.violation > 1e-7:
                    names = program.constraints.names(
                        trial.residual
                        * (np.abs(trial.residual) > 1e-3 * self.space.max(np.abs(trial.residual))),
                        5,
                    )
                    state.conflict = (
                        "no feasible point was found near x; in conflict: " + ", ".join(names)
                    )
                mu = max(phase.barrier.mu, 1e-2 * min(1.0, here.violation))
                at = self._with_multipliers(trial, np.minimum(mu / trial.gaps, 1e3))
                phase.barrier.is_free, phase.barrier.mu = False, mu
                phase.acceptance.filter.clear()
                phase.corrections = Corrections()
                phase.pairs.steps, phase.pairs.changes, phase.pairs.shift = [], [], 1.0
                return self._settle(state, phase, at)
        if state.restarts < 3 and phase.steps and not program.is_nearly_solved(state):
            state.restarts += 1
            x = pushed(
                state.x, program.box.lower, program.box.upper, variable_sizes(program, state), 1e-4
            )
            point = Point(x, self.space.empty())
            program.evaluate(point)
            if point.fun < math.inf:
                state.copy_from(point)
                state.phase = self._begin(state)
                return None
        raise Stop(Reason.DIVERGED_LS_FAILURE, "no step lowers f or the violation")
