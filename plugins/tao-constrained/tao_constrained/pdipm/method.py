"""The interior-point method of Wächter and Biegler (2006), assembled from its ingredients."""

import numpy as np

from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.options import PdipmOptions
from tao_constrained.pdipm.safeguards import Safeguards
from tao_constrained.pdipm.search import FilterSearch, Found
from tao_constrained.pdipm.slack_form import PUSH, pushed
from tao_constrained.pdipm.state import PdipmState, Phase
from tao_constrained.pdipm.workspace import Workspace
from tao_constrained.problem.constrained import FEW_COLUMNS, Constrained, as_constrained
from tao_constrained.scaling import variable_sizes
from taofw import Reason
from taofw.plugin import Method, Problem, Setup, Solves, Stop, Vector

_MOST_IDLE = 5  # Iterations without gain; a method that converges needs fewer.
_ENDLESS = 1e20  # More growth than the units of a variable could explain.
_NO_STEP = (
    "no step lowers f or the violation: a derivative may be wrong (-tao_test_gradient), "
    "or a function not smooth"
)


class Pdipm(Method[PdipmState]):
    """Primal-dual interior-point method with a filter line search."""

    solves = ("constrained", Solves.BOUNDED)
    interior = True
    option_classes = (PdipmOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(PdipmOptions)
        self.factorization = setup.factorization()
        self._least_sizes: Vector | None = None
        """Of a cold start that has been placed, until its first step."""

    @staticmethod
    def objection(problem: Constrained, name: str) -> str | None:
        if problem.space.size > FEW_COLUMNS and not problem.jacobian(problem.start).has_entries:
            return f"{name} needs the entries of the constraints' Jacobians: use tao_almm"
        return None

    def place_start(self, problem: Constrained) -> bool:
        """Move a cold start off its bounds before f is evaluated. Whether it has moved."""
        self._least_sizes = None
        if problem.first_multipliers is not None:
            return False
        x, box = problem.start.x, problem.box
        sizes = variable_sizes(problem, problem.start)
        inside = pushed(x, box.lower, box.upper, sizes, PUSH)
        self._least_sizes = sizes * (inside != x)  # The move must not pass for their size.
        moves = self.space.any(inside != x)
        x[:] = inside
        return moves

    def start(self, problem: Problem) -> PdipmState:
        program = as_constrained(problem)
        self._work = Workspace(program, self.options, self.factorization)
        self._safeguards = Safeguards(self._work)
        endless = _ENDLESS * np.maximum(np.abs(problem.start.x), 1.0)
        state = PdipmState.at(problem.start, endless=endless)
        if program.first_multipliers is not None and not self.space.any(
            program.multipliers(state) != 0
        ):
            program.set_multipliers(state, program.first_multipliers)
        return state

    def step(self, state: PdipmState) -> None:
        """Solve Newton's equations with the right inertia, choose μ, and search with the filter."""
        work, safeguards = self._work, self._safeguards
        phase = safeguards.review(state, state.phase) if state.phase else self._first_phase(state)
        now = work.conditions(state, phase)
        phase.barrier.review(now)
        can_step = phase.stagnation.idle < _MOST_IDLE and work.factor(now, phase.corrections)
        if found := can_step and self._search(now, phase):
            work.model.learn(now, found.after)
            phase.stagnation.note(now, found, phase.barrier.mu)
            phase.steps, phase.corrections.least_shift = phase.steps + 1, found.shift
            state.step_length = found.step
            work.accept(state, phase, found.after)
        elif not safeguards.resume(state, now, phase):
            raise Stop(Reason.DIVERGED_LS_FAILURE, _NO_STEP)

    def recover(self, state: PdipmState) -> bool:
        phase = state.phase
        if phase is None or self._work.problem is not self.problem:
            return False
        return self._safeguards.recover(state, self._work.conditions(state, phase), phase)

    def confirm(self, state: PdipmState) -> None:
        if self._work.problem is self.problem:
            self._safeguards.return_to_best(state)

    def _first_phase(self, state: PdipmState) -> Phase:
        work, least_sizes, self._least_sizes = self._work, self._least_sizes, None
        if least_sizes is not None:
            return work.begin(state, state.x, least_sizes=least_sizes, is_inside=True)
        is_warm = work.problem is self.problem  # From the user's multipliers, or a restart's.
        return work.begin(state, state.x, work.problem.multipliers(state) if is_warm else None)

    def _search(self, now: Conditions, phase: Phase) -> Found | None:
        """With a μ chosen freely, and failing that with one that is held."""
        barrier, system = phase.barrier, self._work.system
        while True:
            candidates = barrier.choose(now, system)
            found = FilterSearch(now, system, phase.acceptance, barrier.mu).search(candidates)
            if found or not (barrier.is_free and now.form.bounds):
                return found
            barrier.hold(now)
