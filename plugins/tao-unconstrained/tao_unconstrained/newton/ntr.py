"""The Newton trust-region method: minimize the model in a region, and shrink it until f agrees."""

import math
from typing import Literal

import attrs
import numpy as np

from tao_unconstrained.newton.model import ADVICE, NewtonModel
from tao_unconstrained.newton.preconditioners import PRECONDITIONERS, ScaleOptions
from tao_unconstrained.newton.radius import TrustRegion
from tao_unconstrained.newton.radius_rules import shared_groups
from taofw import InputError, Reason
from taofw.plugin import (
    EPSILON,
    LbfgsOptions,
    LinearSolverOptions,
    Method,
    Needs,
    Point,
    Problem,
    Setup,
    Solution,
    State,
    Stop,
    TrustOptions,
    actual_reduction,
    option,
)


@attrs.frozen
class NtrOptions(LinearSolverOptions):
    """The Newton trust-region method."""

    prefix = "tao_ntr"

    ksp_type: str = option("stcg", "Linear solver: stcg, gltr, or another with a trust region")
    pc_type: str = option("bfgs", PRECONDITIONERS)
    update_type: Literal["reduction", "interpolation"] = option(
        "reduction", "The rule for the next radius"
    )


@attrs.frozen
class NtrScaleOptions(ScaleOptions):
    """The preconditioner, with the pc_type bfgs or auto."""

    prefix = "tao_ntr"

    bfgs_scale_type: Literal["ahess", "bfgs"] = option(
        "ahess", "Its start: the Hessian's absolute diagonal, or as the -tao_lmm options say"
    )


class Ntr(Method[State]):
    """Newton's method in a trust region; needs the Hessian or its products."""

    needs = Needs.HESSIAN
    inner_products = "any"
    option_classes = (
        NtrOptions,
        NtrScaleOptions,
        *shared_groups(NtrOptions.prefix),
        TrustOptions,
        LbfgsOptions,
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.read(NtrOptions)
        self.model = setup.build(NewtonModel, options, NtrScaleOptions, label="quadratic model")
        if not self.model.ksp.trust_region:
            raise InputError(
                f"tao_ntr needs a KSP with a trust region, which {self.model.ksp_name} is not: "
                "use -tao_ntr_ksp_type stcg or gltr, or the method tao_nls"
            )
        self.region = TrustRegion(setup, self.model, options.prefix, options.update_type)
        self._trial = Point.empty(self.space)

    def start(self, problem: Problem) -> State:
        return State.at(problem.start)

    def step(self, state: State) -> None:
        self.model.expand(state)
        if self.region.open(state, self._trial):
            return
        solution, may_shorten = self._propose(state), not self.model.is_small
        while True:
            actual = self._reduction(state, solution)
            self.region.resize(state, solution, actual)
            if actual / solution.decrease >= self.region.least_ratio:
                break
            self.problem.counters.counts["rejected steps"] += 1
            solution = self._shorten(state, solution) if may_shorten else self._propose(state)
            may_shorten = False
        self.model.move(state, self._trial)
        state.step_length = 1.0

    def diagnose(self, point: Point) -> str:
        return self.model.diagnose()

    def _propose(self, state: State) -> Solution:
        """The model's minimizer; if the KSP finds none, that of the linear model."""
        solution, radius = self.region.minimize(state), state.radius
        if not (0 < solution.decrease < math.inf and solution.norm > 0):
            step, decrease = radius * self.model.steepest_descent(), radius * self.model.gnorm
            solution = attrs.evolve(solution, step=step, norm=radius, decrease=decrease)
        negligible = self.space.all(np.abs(solution.step) <= EPSILON * np.abs(state.x))
        if negligible or self.region.has_collapsed(state) or not solution.decrease > 0:
            raise Stop(
                Reason.DIVERGED_TR_REDUCTION, f"no step in the trust region lowers f: {ADVICE}"
            )
        return solution

    def _shorten(self, state: State, rejected: Solution) -> Solution:
        """The rejected step, cut back to the new radius (Nocedal and Yuan 1998).

        On a fine mesh, the few iterations that reach a smaller boundary give a rough step.
        """
        t, descent = state.radius / rejected.norm, -self.space.dot(state.gradient, rejected.step)
        decrease = t * (1 - t) * descent + t * t * rejected.decrease
        if not decrease > 0:
            return self._propose(state)
        return attrs.evolve(rejected, step=t * rejected.step, norm=state.radius, decrease=decrease)

    def _reduction(self, state: State, solution: Solution) -> float:
        """The fall in f at the trial point, which gets its gradient if it may be accepted."""
        problem, trial = self.problem, self._trial
        np.add(state.x, solution.step, out=trial.x)
        problem.evaluate(trial, gradient=False)
        actual = actual_reduction(problem, state, trial, solution.decrease)
        if actual / solution.decrease >= self.region.least_ratio:
            problem.complete(trial)
        return actual if trial.fun < math.inf else -math.inf
