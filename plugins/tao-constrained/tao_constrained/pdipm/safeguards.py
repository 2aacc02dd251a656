"""What happens beside the iteration: restoration, and fresh starts."""

import numpy as np

from tao_constrained.certificates import UNCERTIFIED, divergence
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.restoration import Restoration
from tao_constrained.pdipm.start import with_fitted_multipliers
from tao_constrained.pdipm.state import PdipmState, Phase, Stagnation
from tao_constrained.pdipm.system import Corrections
from tao_constrained.pdipm.workspace import Workspace
from taofw import Reason
from taofw.plugin import Stop

_MOST_RESTARTS, _MOST_RETURNS = 3, 2  # These end a cycle.
_CLEARLY = 1e-3  # Of the scale of f: far more than a violation within the tolerance can buy.
_FAR_FROM_FEASIBLE = 1e-4  # θ_min of Wächter and Biegler (2006).
_LARGEST_MULTIPLIER = 1e3  # Theirs too, after a restoration.
_RESTORED_MU = 1e-2  # Of the violation before it: a restored point needs room to move on.
_ROUNDED = 1e-10  # Rounding may keep the restoration from removing a violation below this.
_OUTGROWN = 1e8  # A scale that is off by this much leaves the regularization half of the digits.


class Safeguards:
    def __init__(self, work: Workspace) -> None:
        self._work, self._problem, self._space = work, work.problem, work.problem.space
        self._restoration_failed = False

    def review(self, state: PdipmState, phase: Phase) -> Phase:
        """End the solve, or start afresh, if the last iterate calls for it."""
        problem, begin, size = self._problem, self._work.begin, np.abs(state.x)
        if state.conflict:
            raise Stop(Reason.DIVERGED_INFEASIBLE, state.conflict)
        if self._space.any(size > state.endless) and problem.is_nearly_feasible(state):
            raise divergence(problem, state, state.endless)
        if self._space.any(size > _OUTGROWN * phase.scales.x):
            return begin(state, state.x, problem.multipliers(state), least_sizes=phase.scales.x)
        return phase

    def resume(self, state: PdipmState, now: Conditions, phase: Phase) -> bool:
        """No step gains anything: the cause may be a large violation, or noise."""
        phase.stagnation = Stagnation()
        if now.here.violation > _FAR_FROM_FEASIBLE and self._restore(state, now, phase):
            return True
        if self._problem.measure_noise(state):
            phase.acceptance.filter.clear()
            return True
        return False

    def recover(self, state: PdipmState, now: Conditions, phase: Phase) -> bool:
        """Nor is x a solution: the cause may be a small violation, or the scales."""
        if now.here.violation <= _FAR_FROM_FEASIBLE and self._restore(state, now, phase):
            return True
        if phase.steps > 0 and self._restart(state):
            return True
        if self._restoration_failed and state.best_x is None:
            raise Stop(Reason.DIVERGED_STALLED, UNCERTIFIED)
        return False

    def return_to_best(self, state: PdipmState) -> None:
        """If an earlier feasible iterate was clearly lower, it is worth another try."""
        problem, best = self._problem, state.best_x
        if best is None or state.returns == _MOST_RETURNS or state.phase is None:
            return
        margin = _CLEARLY * min(state.phase.scales.f, abs(state.fun)) + problem.fun_error(state)
        if state.best_fun < state.fun - margin:
            state.returns += 1
            self._work.begin(state, best, problem.constraints.space.zeros())

    def _restore(self, state: PdipmState, now: Conditions, phase: Phase) -> bool:
        work, problem = self._work, self._problem
        if problem.is_nearly_feasible(state):
            return False
        self._restoration_failed = True
        if (found := Restoration(work.form, work.system, work.model).restore(now.here)) is None:
            return False
        trial, conflict, crawled = found
        if crawled and state.restarts < _MOST_RESTARTS:  # Other scales may help.
            state.copy_from(trial.point)
        if crawled:
            return self._restart(state)
        if conflict:
            problem.measure_noise(trial.point)
            if not problem.is_nearly_feasible(trial.point):
                if state.best_x is not None or trial.violation < _ROUNDED:
                    return False  # There are feasible points, or there may well be.
                state.conflict = conflict
        self._restoration_failed = False
        mu = max(phase.barrier.mu, _RESTORED_MU * min(1.0, now.here.violation))
        z = np.minimum(mu / trial.gaps, _LARGEST_MULTIPLIER)
        phase.barrier.is_free, phase.barrier.mu, phase.corrections = False, mu, Corrections()
        phase.acceptance.filter.clear()
        phase.pairs.clear()
        work.accept(state, phase, with_fitted_multipliers(work.form, work.system, trial, z))
        return True

    def _restart(self, state: PdipmState) -> bool:
        if state.restarts == _MOST_RESTARTS:
            return False
        state.restarts += 1
        self._problem.counters.counts["restarts"] += 1
        self._work.begin(state, state.x)
        return True
