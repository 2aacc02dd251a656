"""The parts that work in one phase's units, and the methods that set the state from them."""

import math

from tao_constrained.pdipm.barrier import Barrier
from tao_constrained.pdipm.condensing import KktFactors
from tao_constrained.pdipm.hessian import HessianModel, Pairs
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.options import PdipmOptions
from tao_constrained.pdipm.search import Acceptance
from tao_constrained.pdipm.slack_form import PUSH, SlackForm, pushed
from tao_constrained.pdipm.start import cold_start, least_multipliers, warm_push, warm_start
from tao_constrained.pdipm.state import PdipmState, Phase
from tao_constrained.pdipm.system import Corrections, NewtonSystem
from tao_constrained.problem.constrained import Constrained
from tao_constrained.scaling import Scales, find_scales
from taofw.plugin import Factorization, Point, Vector

_FIRST_MU = 0.1  # Of Wächter and Biegler (2006).


class Workspace:
    """For one solve. It holds nothing that cannot be built again from the state."""

    def __init__(self, problem: Constrained, options: PdipmOptions, factors: Factorization) -> None:
        self.problem, self._options = problem, options
        self._factors = KktFactors(problem, factors)
        self._scales: Scales | None = None

    def begin(
        self,
        state: PdipmState,
        x: Vector,
        multipliers: Vector | None = None,
        *,
        least_sizes: Vector | float = 0.0,
        is_inside: bool = False,
    ) -> Phase:
        """Find scales and start a phase near `x`: warm, if there are `multipliers`."""
        box, pairs = self.problem.box, Pairs()
        self._move(state, x)
        self._use(scales := find_scales(self.problem, state, least_sizes), pairs)
        push = PUSH if multipliers is None else warm_push(self.form, state, multipliers)
        if not is_inside:
            self._move(state, pushed(state.x, box.lower, box.upper, scales.x, push))
        if multipliers is None:
            at, mu = cold_start(self.form, self.system, state.copy()), _FIRST_MU
        else:
            at = warm_start(self.form, state.copy(), multipliers, push)
            mu = at.complementarity or _FIRST_MU
        adaptive = self._options.barrier == "adaptive"
        state.phase = phase = Phase(
            scales=scales,
            iterate=at.iterate(),
            barrier=Barrier(mu, adaptive, adaptive),
            acceptance=Acceptance(max(1.0, at.here.violation)),
            pairs=pairs,
        )
        self.accept(state, phase, at)
        return phase

    def conditions(self, state: PdipmState, phase: Phase) -> Conditions:
        """At the iterate."""
        if phase.scales is not self._scales:  # The phase comes from a checkpoint.
            self._factors.shuns_normal_equations = state.shuns_normal_equations
            self._use(phase.scales, phase.pairs)
        here = self.form.trial(state.copy(), phase.iterate.w, phase.iterate.gaps)
        return Conditions(self.form, here, phase.iterate.y, phase.iterate.z)

    def factor(self, now: Conditions, corrections: Corrections) -> bool:
        point = now.here.point
        hessian, jacobian = self.model.at(point), self.form.jacobian_rows(point)
        return self.system.factor(hessian, jacobian, now.diagonal(), corrections)

    def accept(self, state: PdipmState, phase: Phase, at: Conditions) -> None:
        """Make `at` the iterate."""
        phase.iterate = at.iterate()
        state.shuns_normal_equations = self._factors.shuns_normal_equations
        state.copy_from(at.here.point)
        y = least_multipliers(self.system, at)
        self.problem.set_multipliers(state, self.form.user_multipliers(y))
        if state.fun < state.best_fun and self.problem.is_nearly_feasible(state):
            state.best_fun, state.best_x = state.fun, state.x.copy()

    def _move(self, state: PdipmState, x: Vector) -> None:
        """Unless a function is undefined at `x`."""
        if self.problem.space.any(x != state.x):
            self.problem.evaluate(point := Point(x.copy(), self.problem.space.empty()))
            if point.fun < math.inf:
                state.copy_from(point)

    def _use(self, scales: Scales, pairs: Pairs) -> None:
        self._scales, self.form = scales, SlackForm(self.problem, scales)
        self.system = NewtonSystem(self.form, self._factors)
        self.model = HessianModel(self.form, pairs, self._options)
