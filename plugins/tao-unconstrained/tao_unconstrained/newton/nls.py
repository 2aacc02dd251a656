"""The Newton line-search method: solve (H + ρ I) d = -g, and search along d.

The perturbation ρ rises while the linear solver meets trouble, and falls while it meets none.
"""

import math
from typing import Literal

import attrs

from tao_unconstrained.newton.model import NewtonModel
from tao_unconstrained.newton.perturbation import Perturbation
from tao_unconstrained.newton.preconditioners import PRECONDITIONERS, ScaleOptions
from tao_unconstrained.newton.radius import TrustRegion
from tao_unconstrained.newton.radius_rules import StepUpdate, shared_groups
from tao_unconstrained.newton.watchdog import Watchdog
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

_NO_STEP = SearchResult(0.0, "Newton's step is of no use")


@attrs.frozen
class NlsOptions(LinearSolverOptions):
    """The Newton line-search method."""

    prefix = "tao_nls"

    ksp_type: str = option("cg", "Linear solver: cg, stcg, gltr, petsc, lu, or another")
    pc_type: str = option("bfgs", PRECONDITIONERS)
    watchdog: int = option(
        0,
        "Take full steps that raise f, and go back if this many more do not make up for it",
        within="[0, inf)",
    )


@attrs.frozen
class NlsScaleOptions(ScaleOptions):
    """The preconditioner, with the pc_type bfgs or auto."""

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
class _Knowing:
    """The problem, for a search whose first trial is likely a point that is complete already."""

    problem: Problem
    known: Point | None

    @property
    def box(self) -> Box:
        return self.problem.box

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        known, self.known = self.known, None
        if known is None or self.problem.space.any(point.x != known.x):
            self.problem.evaluate(point, gradient)
        else:
            point.copy_from(known)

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
        self.watchdog = setup.build(Watchdog, options.watchdog, label="watchdog")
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
        """Solve for Newton's step, set the next perturbation, and search along the step."""
        model, region = self.model, self.region
        self.watchdog.review(state)
        model.expand(state, state.perturbation)
        if region and region.open(state, self._trial):
            return
        solution = region.minimize(state) if region else model.minimize()
        slope = self.space.dot(state.gradient, solution.step)
        descends = -math.inf < slope < 0
        state.perturbation = self._next_perturbation(state.perturbation, solution, descends)
        result = self._search_newton(state, solution, slope) if descends else _NO_STEP
        if not result.found:
            result = self._search_downhill(state)
        if result.found:
            model.move(state, self._trial)
        elif not self.watchdog.recall(state):
            raise Stop(Reason.DIVERGED_LS_FAILURE, result.failure)
        state.step_length = result.step

    def confirm(self, state: NlsState) -> None:
        # A stationary point above one that was left on probation is not the one that is sought.
        self.watchdog.recall(state)

    def diagnose(self, point: Point) -> str:
        return self.model.diagnose()

    def _search_newton(self, state: NlsState, solution: Solution, slope: float) -> SearchResult:
        """Search along the step, and fit the region to what was found."""
        problem, region, trial = self.problem, self.region, self._trial
        full, fall = None, math.nan
        if self.watchdog.is_lenient or (region and not region.by_step):
            full = Point(state.x + solution.step, self.space.empty())
            if self.space.all(full.x == state.x):
                return _NO_STEP
            problem.evaluate(full)
            fall = actual_reduction(problem, state, full, -slope / 2)
        if full and self.watchdog.allows(state, full):
            trial.swap(full)
            result, earned = SearchResult(1.0), 0.0
        else:
            objective = _Knowing(problem, full)
            result = self.line_search.search(objective, state, solution.step, trial, slope=slope)
            earned = result.step
        if region and result.found and solution.decrease > 0:
            region.resize(state, solution, earned if region.by_step else fall)
        return result

    def _search_downhill(self, state: State) -> SearchResult:
        """Steepest descent, scaled by the preconditioner if that leaves it downhill."""
        self.problem.counters.counts["gradient steps"] += 1
        direction = self.model.scaled_descent()
        slope = self.space.dot(state.gradient, direction)
        if not -math.inf < slope < 0:
            direction, slope = self.model.steepest_descent(), -self.model.gnorm
        curvature = abs(self.model.curvature(direction))
        step = -slope / curvature if curvature > 0 else self.model.gnorm / -slope
        return self.line_search.search(self.problem, state, step * direction, self._trial)

    def _next_perturbation(self, last: float, solution: Solution, descends: bool) -> float:
        if descends and solution.outcome not in (Outcome.NEGATIVE_CURVATURE, Outcome.BREAKDOWN):
            return self.perturbation.lowered(last, self.model.gnorm)
        eigenvalue = solution.smallest_eigenvalue
        if (v := solution.flat_direction) is not None:  # Make it relative to the inner product.
            plain, weighted = self.space.dots((v, v), (v, self.model.weights() * v))
            eigenvalue *= plain / (weighted or math.nan)
        return self.perturbation.raised(last, self.model.gnorm, eigenvalue)
