"""The Newton line-search method: solve (H + ρ I) d = -g, and search along d.

The perturbation ρ rises while the linear solver meets trouble, and falls while it meets none.
"""

import math
from typing import Literal

import attrs

from tao_unconstrained.newton_model import NewtonModel, ScaleOptions
from tao_unconstrained.newton_radius import TrustRegion
from tao_unconstrained.newton_radius_options import StepUpdate, shared_groups
from tao_unconstrained.perturbation import Perturbation
from taofw import Reason
from taofw.plugin import (
    Box,
    LbfgsOptions,
    LinearSolverOptions,
    Method,
    Needs,
    Options,
    Outcome,
    Point,
    Problem,
    SearchResult,
    Setup,
    Solution,
    State,
    Stop,
    TrustOptions,
    actual_reduction,
    option,
)

_TROUBLE = (Outcome.NEGATIVE_CURVATURE, Outcome.BREAKDOWN)


@attrs.frozen
class NlsOptions(LinearSolverOptions):
    """The Newton line-search method."""

    prefix = "tao_nls"

    ksp_type: str = option("cg", "Linear solver: cg, stcg, gltr, petsc, lu, or another")
    pc_type: str = option("bfgs", "Preconditioner: none, ahess, bfgs, petsc, icc, amg, or another")


@attrs.frozen
class NlsScaleOptions(ScaleOptions):
    """The bfgs preconditioner."""

    prefix = "tao_nls"

    bfgs_scale_type: Literal["ahess", "phess", "bfgs"] = option(
        "phess",
        "Its start: the absolute diagonal of the Hessian or of the perturbed Hessian, or as the "
        "-tao_lmm options say",
    )


@attrs.frozen
class UpdateChoice(Options):
    """The next radius, with the KSPs stcg and gltr."""

    prefix = "tao_nls"

    update_type: Literal["step", "reduction", "interpolation"] = option("step", "Its rule")


@attrs.define(eq=False, kw_only=True)
class NlsState(State):
    perturbation: float


@attrs.define
class _Watched:
    """The problem, noting f at the first trial of a search, which is the full step."""

    problem: Problem
    first: float | None = None

    @property
    def box(self) -> Box:
        return self.problem.box

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        self.problem.evaluate(point, gradient)
        self.first = point.fun if self.first is None else self.first

    def complete(self, point: Point) -> None:
        self.problem.complete(point)


class Nls(Method[NlsState]):
    """Newton's method with a line search; needs the Hessian or its products."""

    needs = Needs.HESSIAN
    inner_products = "any"
    option_classes = (
        NlsOptions,
        NlsScaleOptions,
        Perturbation,
        UpdateChoice,
        StepUpdate,
        *shared_groups(NlsOptions.prefix),
        TrustOptions,
        LbfgsOptions,
    )

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.read(NlsOptions)
        self.model = setup.build(NewtonModel, options, NlsScaleOptions, label="quadratic model")
        self.perturbation = setup.read(Perturbation)
        self.line_search = setup.line_search("more-thuente")
        self.region: TrustRegion | None = None
        if self.model.ksp.trust_region:
            update_type = setup.read(UpdateChoice).update_type
            self.region = TrustRegion(setup, self.model, options.prefix, update_type)
        self._trial = Point.empty(self.space)

    def start(self, problem: Problem) -> NlsState:
        return NlsState.at(problem.start, perturbation=self.perturbation.sval)

    def step(self, state: NlsState) -> None:
        model, region = self.model, self.region
        model.expand(state, state.perturbation)
        if region and region.open(state, self._trial):
            return
        solution = region.minimize(state) if region else model.minimize()
        result = self._search_newton(state, solution)
        if result.found and solution.outcome not in _TROUBLE:
            state.perturbation = self.perturbation.lowered(state.perturbation, model.gnorm)
        else:
            eigenvalue = self._eigenvalue(solution)
            state.perturbation = self.perturbation.raised(
                state.perturbation, model.gnorm, eigenvalue
            )
        if not result.found:
            result = self._search_downhill(state)
        model.move(state, self._trial)
        state.step_length = result.step

    def diagnose(self, point: Point) -> str:
        return self.model.diagnose()

    def _search_newton(self, state: State, solution: Solution) -> SearchResult:
        """Search along the step if it descends, and fit the region to what was found."""
        slope = self.space.dot(state.gradient, solution.step)
        if not -math.inf < slope < 0:
            return SearchResult(0.0, "the direction does not descend")
        watched, trial, region = _Watched(self.problem), self._trial, self.region
        result = self.line_search.search(watched, state, solution.step, trial, slope=slope)
        if region and result.found and solution.decrease > 0:
            if region.by_step:
                outcome = result.step
            elif result.step == 1 or watched.first is None:
                outcome = actual_reduction(self.problem, state, trial, solution.decrease)
            else:
                outcome = state.fun - watched.first
            region.resize(state, solution, outcome)
        return result

    def _search_downhill(self, state: State) -> SearchResult:
        """Steepest descent, scaled by the preconditioner if that leaves it downhill."""
        self.problem.ledger.counts["gradient steps"] += 1
        direction = self.model.scaled_descent()
        slope = self.space.dot(state.gradient, direction)
        if not -math.inf < slope < 0:
            direction, slope = self.model.steepest_descent(), -self.model.gnorm
        curvature = abs(self.model.curvature(direction))
        step = -slope / curvature if curvature > 0 else self.model.gnorm / -slope
        result = self.line_search.search(self.problem, state, step * direction, self._trial)
        if not result.found:
            raise Stop(Reason.DIVERGED_LS_FAILURE, result.failure)
        return result

    def _eigenvalue(self, solution: Solution) -> float:
        """The KSP's estimate of the lowest eigenvalue, relative to the inner product."""
        v = solution.flat_direction
        if v is None or self.problem.metric.is_euclidean:
            return solution.smallest_eigenvalue
        plain, weighted = self.space.dots((v, v), (v, self.model.weights() * v))
        return solution.smallest_eigenvalue * plain / weighted
