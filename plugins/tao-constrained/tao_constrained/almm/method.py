"""The outer iteration: minimize the augmented Lagrangian, then update λ and the penalty."""

import math
from typing import ClassVar

import attrs
import numpy as np

from tao_constrained.almm.inner import DIVERGENT, End, InnerSolver, Outcome, wrong_kind
from tao_constrained.almm.restoration import restore, violations
from tao_constrained.almm.subproblem import Subproblem
from tao_constrained.certificates import ENDLESS, UNCERTIFIED, divergence, has_ray
from tao_constrained.problem.constrained import Constrained, as_constrained
from tao_constrained.scaling import Scales, balanced, refreshed, variable_sizes
from taofw import Reason
from taofw.plugin import (
    Method,
    Options,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    Stop,
    Vector,
    option,
)

_REDUCTION = 0.01  # Of gnorm in a subproblem; more would be wasted on a λ that is still poor.
_PROGRESS, _GROWTH = 0.25, 10.0  # Unless w falls to this share, the penalty grows by this factor.
_FIRM = 1e4  # A penalty with which L curves upwards across the constraints.
_MOST_PENALTY = 1e12  # Beyond it, f is lost in the rounding of L.
_MOST_VIOLATION = 100.0  # In units of the rows: a violation that no useful minimizer of L has.
_LONG_STEP = 1e3  # In units of x: worth the search for a ray.
_PATIENCE = 4  # Iterations in which neither w nor gnorm reaches a new low.
_STUCK = 3  # Iterations in a row that leave w within a tenth of what it was.
_MOST_RECOVERIES = 3  # From a violation that is stuck.


@attrs.frozen
class AlmmOptions(Options):
    """The augmented Lagrangian method."""

    prefix = "tao_almm"
    subsolver: str | None = option(
        None, "The method for the subproblems, which have only bounds; without it, the best one"
    )
    subsolver_max_its: int = option(
        500, "Most iterations on one subproblem, before λ is updated", within="[1, inf)"
    )
    mu_init: float = option(10.0, "The first penalty, in the method's units", within="(0, inf)")


@attrs.define(eq=False)
class Record:
    """How the iterations have gone since the last fresh start."""

    low_residual: float = math.inf
    """Of the largest entry of w, in the units of the rows."""
    gnorm: float = 0.0
    low_gnorm: float = math.inf
    idle: int = 0
    stuck: int = 0

    def note(self, residual: float, gnorm: float) -> None:
        self.gnorm, self.idle = gnorm, self.idle + 1
        if residual < self.low_residual / 2:
            self.low_residual, self.idle = residual, 0
        if gnorm < self.low_gnorm / 2:
            self.low_gnorm, self.idle = gnorm, 0


@attrs.define(eq=False, kw_only=True)
class AlmmState(State):
    """λ is among its `class_values`."""

    retired_fields: ClassVar = ("escapes", "downhill")

    penalty: float
    scales: Scales | None = None
    first_scales: Scales | None = None
    record: Record = attrs.Factory(Record)
    last_end: End = End.SOLVED
    restorations: int = 0
    conflict: str = ""


class Almm(Method[AlmmState]):
    """Augmented Lagrangian method; needs only products with the Jacobian and its transpose."""

    solves = ("constrained", Solves.BOUNDED)
    option_classes = (AlmmOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = options = setup.read(AlmmOptions)
        if isinstance(problem := self.problem, Subproblem):
            raise wrong_kind("tao_almm")
        has_hessian = (
            problem.has_hessians if isinstance(problem, Constrained) else problem.traits.has_hessian
        )
        self.subproblem = Subproblem(problem, has_hessian=has_hessian)
        self.inner = InnerSolver(
            setup, self.subproblem, options.subsolver, options.subsolver_max_its
        )

    def start(self, problem: Problem) -> AlmmState:
        self._program = program = as_constrained(problem)
        self.inner.require_suitable(program)
        state = AlmmState.at(problem.start, penalty=self.options.mu_init)
        if program.first_multipliers is not None and self.space.all(
            program.multipliers(state) == 0
        ):
            program.set_multipliers(state, program.first_multipliers)
        return state

    def step(self, state: AlmmState) -> None:
        """One subproblem."""
        self._go_on_or_stop(state)
        scales = self._rescale(state)
        record = state.record
        is_idle = record.idle >= (1 if state.last_end is End.STALLED else _PATIENCE)
        if is_idle and self._program.is_nearly_feasible(state):
            raise _stalled()
        # With linear constraints, only a ray counts.
        diverges = state.last_end is End.DIVERGED and not self._program.constraints.is_linear
        if record.stuck >= _STUCK or record.idle >= _PATIENCE or state.penalty > _MOST_PENALTY:
            return self._restore(state, scales, diverges=diverges)
        outcome = self._minimize(state, scales)
        state.last_end = outcome.end
        if self._is_on_ray(state, outcome, scales):
            return self._restore(state, scales, diverges=True)
        if outcome.end in (End.TOO_INFEASIBLE, End.DIVERGED):
            return self._tighten(state)
        return self._update(state, outcome, scales)

    def _minimize(self, state: AlmmState, scales: Scales) -> Outcome:
        penalties = state.penalty * scales.f / scales.rows**2
        self.subproblem.pose(self._program, state, scales, penalties, with_f=True)
        allowed = max(_MOST_VIOLATION, 10 * self._violation(state, scales))

        def is_too_infeasible(point: Point) -> bool:
            # Down a slope, L lets the violation grow as the root of the distance.
            distance = self.space.max(np.abs(point.x - state.x) / scales.x)
            return self._violation(point, scales) > allowed + 10 * math.sqrt(distance)

        return self.inner.minimize(_REDUCTION, is_too_infeasible)

    def _update(self, state: AlmmState, outcome: Outcome, scales: Scales) -> None:
        """Move to the subproblem's answer and its y. Raise the penalty if w falls too slowly."""
        program, record = self._program, state.record
        before, residual = (
            max(self.space.max(np.abs(self.subproblem.residual(point)) / scales.rows), 0.0)
            for point in (state, outcome.point)
        )
        had_multipliers = self.space.any(program.multipliers(state) != 0)
        self._accept(state, outcome.point, self.subproblem.estimate(outcome.point))
        # While the error of this subproblem or the last is large, w says nothing of the penalty.
        is_telling = max(outcome.gnorm, record.gnorm) < state.penalty * residual
        if is_telling and not program.is_nearly_feasible(state):
            record.stuck = record.stuck + 1 if abs(residual - before) < 0.1 * before else 0
            if residual > _PROGRESS * before and had_multipliers:
                self._tighten(state)
        elif outcome.end is not End.SOLVED and state.penalty > self.options.mu_init:
            state.penalty /= _GROWTH  # It only makes the subproblems harder.
            self.inner.forget()
        record.note(residual, outcome.gnorm)

    def _go_on_or_stop(self, state: AlmmState) -> None:
        program = self._program
        if state.conflict:
            raise Stop(Reason.DIVERGED_INFEASIBLE, state.conflict)
        first = state.first_scales
        is_far = first is not None and self.space.max(np.abs(state.x) / first.x) > DIVERGENT
        if first and is_far and program.is_nearly_feasible(state):
            raise divergence(program, state, first.x)
        if state.last_end is End.STALLED and program.measure_noise(state):
            state.record = Record()

    def _rescale(self, state: AlmmState) -> Scales:
        """The units of x change only where the inner method has had trouble."""
        program, old = self._program, state.scales
        new = old or balanced(program, state, variable_sizes(program, state))
        if old and state.last_end in (End.SLOW, End.STALLED):
            new = balanced(program, state, old.x)
        if old and self.space.all(new.x == old.x):
            new = refreshed(program, state, old)
        state.first_scales = state.first_scales or new
        if new is not old:
            state.scales, state.record = new, Record(stuck=state.record.stuck)
            self.inner.forget()
        return new

    def _restore(self, state: AlmmState, scales: Scales, *, diverges: bool) -> None:
        """Learn whether a point is feasible, and if so start afresh from there."""
        point, state.conflict = restore(self._program, self.inner, state, scales)
        is_feasible = self._program.is_nearly_feasible(point)
        if diverges and is_feasible:
            raise Stop(Reason.DIVERGED_UNBOUNDED, ENDLESS)
        if state.restorations == _MOST_RECOVERIES and not state.conflict:
            raise _stalled() if is_feasible else Stop(Reason.DIVERGED_STALLED, UNCERTIFIED)
        state.restorations, state.record = state.restorations + 1, Record()
        state.penalty, state.last_end, state.scales = min(state.penalty, _FIRM), End.SOLVED, None
        self._accept(state, point, self._program.constraints.space.zeros())

    def _is_on_ray(self, state: AlmmState, outcome: Outcome, scales: Scales) -> bool:
        program, far = self._program, outcome.point
        if not program.constraints.is_linear:
            return outcome.end is End.DIVERGED and program.is_nearly_feasible(far)
        # A quadratic's ray is a proof by itself, so x need not have followed it far.
        step = far.x - state.x
        distance = self.space.max(np.abs(step) / scales.x)
        is_long = distance > _LONG_STEP and outcome.end is not End.SOLVED
        is_suspect = outcome.end is End.DIVERGED or (program.traits.quadratic and is_long)
        return is_suspect and has_ray(program, far, step, scales.x)

    def _tighten(self, state: AlmmState) -> None:
        state.penalty *= _GROWTH
        self.inner.forget()

    def _accept(self, state: AlmmState, point: Point, multipliers: Vector) -> None:
        self._program.complete(point)
        state.copy_from(point)
        self._program.set_multipliers(state, multipliers)
        state.step_length = 1.0

    def _violation(self, point: Point, scales: Scales) -> float:
        return max(self.space.max(violations(self._program, point, scales)), 0.0)


def _stalled() -> Stop:
    return Stop(
        Reason.DIVERGED_STALLED,
        "neither the violation nor gnorm falls any more: the tolerance may be below what "
        "rounding allows, or a derivative wrong (-tao_test_gradient)",
    )
