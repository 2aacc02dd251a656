"""What happens beside the iteration: vetoes on a solution, restoration, and fresh starts."""

import numpy as np

from tao_constrained.pdipm.accuracy import look_ahead
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.restoration import Restoration
from tao_constrained.pdipm.start import with_fitted_multipliers
from tao_constrained.pdipm.state import Pace, PdipmState, Phase
from tao_constrained.pdipm.system import Corrections
from tao_constrained.pdipm.workspace import Workspace
from taofw import Reason
from taofw.plugin import Stop

_MOST_RESTARTS, _MOST_RETURNS, _MOST_SADDLES = 3, 2, 10  # These end a cycle.
_CLEARLY = 1e-3  # Of the scale of f: far more than a violation within the tolerance can buy.
_FAR_FROM_FEASIBLE = 1e-4  # θ_min of Wächter and Biegler (2006).
_LARGEST_MULTIPLIER = 1e3  # Theirs too, after a restoration.
_RESTORED_MU = 1e-2  # Of the violation before it: a restored point needs room to move on.
_NO_PROOF = 1e-10  # Rounding may keep the restoration from removing a violation below this.
_OUTGROWN = 1e8  # A scale that is off by this much leaves the regularization half of the digits.


class Safeguards:
    """With `has_core_test`, the problem has no constraints, and the core does much of this."""

    def __init__(self, work: Workspace, *, has_core_test: bool) -> None:
        self._work, self._problem, self._space = work, work.problem, work.problem.space
        self._has_core_test = has_core_test

    def consents(self, state: PdipmState, *, stalled: bool) -> bool:
        """Whether a feasible and stationary iterate is accurate, no saddle, and the best."""
        work, phase = self._work, state.phase
        if self._has_core_test or phase is None:
            return self._has_core_test
        if state.outlook is None:
            now = work.conditions(state, phase)
            if self._space.all(state.gradient == 0):  # Then zero multipliers prove x stationary.
                self._problem.set_multipliers(now.here.point, 0 * now.y)
                now = Conditions(now.form, now.here, 0 * now.y, now.z)
            if not work.factor(now, corrections := Corrections(phase.corrections.last_shift)):
                return stalled
            state.outlook = look_ahead(now, work.system, corrections.shift * work.model.is_exact)
        is_small = state.outlook.is_small(self._problem, state, stalled=stalled)
        return is_small and not self._has_strayed(state)

    def review(self, state: PdipmState, phase: Phase) -> Phase:
        """End the solve, or start afresh, if the last iterate calls for it."""
        problem, begin, size = self._problem, self._work.begin, np.abs(state.x)
        if state.conflict:
            raise Stop(Reason.DIVERGED_INFEASIBLE, state.conflict)
        if state.outlook and state.outlook.downhill is not None:
            if state.saddles == _MOST_SADDLES:
                raise Stop(Reason.DIVERGED_NOT_CONVEX, "the method keeps coming back to a saddle")
            state.saddles += 1
            problem.counters.counts["saddles left"] += 1
            return begin(state, state.outlook.downhill, problem.multipliers(state))
        if state.outlook and state.best_x is not None and self._has_strayed(state):
            state.returns += 1
            return begin(state, state.best_x, problem.constraints.space.zeros())
        if self._space.any(size > state.endless) and problem.is_nearly_feasible(state):
            raise Stop(Reason.DIVERGED_UNBOUNDED, "f keeps falling as x grows without limit")
        if self._space.any(size > _OUTGROWN * phase.scales.x):
            return begin(state, state.x, problem.multipliers(state), least_sizes=phase.scales.x)
        return phase

    def recover(self, state: PdipmState, now: Conditions, phase: Phase) -> bool:
        """No step gains anything: the cause may be the constraints, noise, or the scales."""
        problem, phase.pace = self._problem, Pace()
        is_far = now.here.violation > _FAR_FROM_FEASIBLE
        if is_far and self._restore(state, now, phase):
            return True
        is_doubtful = problem.objective.approximates_gradient or not self._is_done(state)
        if is_doubtful and problem.measure_noise(state):
            phase.acceptance.filter.clear()
            state.outlook = None
            return True
        if self._has_core_test or self._is_done(state):
            return False
        if state.outlook and (state.outlook.downhill is not None or self._has_strayed(state)):
            return True  # The review of the next iteration acts on it.
        if not is_far and self._restore(state, now, phase):
            return True
        return phase.steps > 0 and self._restart(state)

    def _restore(self, state: PdipmState, now: Conditions, phase: Phase) -> bool:
        work, problem = self._work, self._problem
        if problem.is_nearly_feasible(state):
            return False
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
                if state.best_x is not None or trial.violation < _NO_PROOF:
                    return False  # There are feasible points, or there may well be.
                state.conflict = conflict
        mu = max(phase.barrier.mu, _RESTORED_MU * min(1.0, now.here.violation))
        z = np.minimum(mu / trial.gaps, _LARGEST_MULTIPLIER)
        phase.barrier.is_free, phase.barrier.mu, phase.corrections = False, mu, Corrections()
        phase.acceptance.filter.clear()
        phase.pairs.clear()
        work.settle(state, phase, with_fitted_multipliers(work.form, work.system, trial, z))
        return True

    def _restart(self, state: PdipmState) -> bool:
        if state.restarts == _MOST_RESTARTS:
            return False
        state.restarts += 1
        self._problem.counters.counts["restarts"] += 1
        self._work.begin(state, state.x)
        return True

    def _is_done(self, state: PdipmState) -> bool:
        return self._problem.is_nearly_solved(state) and self.consents(state, stalled=True)

    def _has_strayed(self, state: PdipmState) -> bool:
        """Whether an earlier feasible iterate was clearly lower, and is worth another try."""
        margin = _CLEARLY * self._problem.f_scale(state) + self._problem.fun_error(state)
        return state.returns < _MOST_RETURNS and state.best_fun < state.fun - margin
