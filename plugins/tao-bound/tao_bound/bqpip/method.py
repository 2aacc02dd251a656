"""The iteration of the interior point method."""

import math

import attrs
import numpy as np

from tao_bound.bqpip.inequalities import Inequalities
from tao_bound.bqpip.system import Direction, NewtonSystem
from tao_bound.convexity import ConvexityCheck, Curvature
from tao_bound.projected_search import stalled
from taofw.plugin import (
    EPSILON,
    LinearSolverOptions,
    Method,
    Needs,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    Vector,
    option,
)

_TO_BOUNDARY = 0.995  # Of the longest step: the gap may fall 200-fold, and no slack vanishes.
_SHORT_STEP = 0.1  # A corrector cut to less than this has left the central path.
_SAFE_CENTRING = 0.3  # A fall of μ that a full step can usually make without a predictor.
_PATIENCE = 3  # Iterations without gain, once the gap is spent; one may be bad luck.
_GAP_REDUCTION = 1e-8  # About √ε, which leaves f with half its digits.


@attrs.frozen
class BqpipOptions(LinearSolverOptions):
    """The interior point method."""

    prefix = "tao_bqpip"

    pc_type: str = option(
        "auto", "Preconditioner: auto (by observation), none, jacobi, icc, amg, petsc, or another"
    )
    predcorr: bool = option(True, "Predict and correct; otherwise one solve an iteration")
    cg_rtol: float = option(
        1e-3, "The linear solver ends at this share of its first residual", within="(0, 1)"
    )


@attrs.define(eq=False, kw_only=True)
class BqpipState(State):
    """The iterate, with a slack and a multiplier for each finite bound."""

    slack: Vector
    multiplier: Vector
    first_gap: float = math.nan
    """NaN until the first step has moved the start inside."""
    least_gnorm: float = math.inf
    idle: int = 0


class Bqpip(Method[BqpipState]):
    """A predictor-corrector interior point method, for convex quadratics with bounds."""

    solves = Solves.QUADRATIC
    needs = Needs.HESSIAN
    interior = True
    inner_products = "diagonal"
    option_classes = (BqpipOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(BqpipOptions)
        self.ksp = setup.linear_solver(self.options)
        self.convexity = setup.build(ConvexityCheck, label="convexity check")
        self._trial = Point.empty(self.space)

    def start(self, problem: Problem) -> BqpipState:
        self.quadratic = problem.quadratic()
        self.curvature = Curvature(self.quadratic)
        self.curvature.check_diagonal(problem.start.gradient)
        self.bounds = bounds = Inequalities(problem.box, problem.metric)
        self.system = NewtonSystem(self.quadratic, bounds, self.curvature, self.ksp)
        slack = bounds.apply(problem.start.x) - bounds.sign * bounds.bound
        multiplier = np.maximum(bounds.apply(problem.start.gradient), 0.0)
        gap = self.space.dot(slack, multiplier)
        return BqpipState.at(problem.start, slack=slack, multiplier=multiplier, gap=gap)

    def step(self, state: BqpipState) -> None:
        if state.idle >= _PATIENCE:
            raise stalled()
        if math.isnan(state.first_gap):
            self._move_inside(state)
        self.system.prepare(state.gradient, state.slack, state.multiplier)
        direction = self._direction(state)
        self._advance(state, direction, self._step_length(state, direction))
        self._check_progress(state)

    def cnorm(self, state: BqpipState) -> float:
        """The dual infeasibility; x itself is always feasible."""
        residual = state.gradient - self.bounds.transpose(state.multiplier)
        return self.problem.metric.dual_norm(residual * self.bounds.movable)

    def is_accurate(self, state: BqpipState) -> bool:
        """In small enough units every x is near its bounds, and only the gap tells the error."""
        return state.gap <= _GAP_REDUCTION * state.first_gap

    def confirm(self, state: BqpipState) -> None:
        self.convexity.confirm(self.curvature, state)

    def _move_inside(self, state: BqpipState) -> None:
        """Go to a point with equal products s z, as deep inside as the answer may be far."""
        bounds, box, trial = self.bounds, self.problem.box, self._trial
        reach = self.system.reach(state)
        depth = np.minimum(reach, box.upper / 2 - box.lower / 2)
        np.clip(state.x, box.lower + depth, box.upper - depth, out=trial.x)
        slack = bounds.apply(trial.x) - bounds.sign * bounds.bound
        slack = np.maximum(slack, depth[bounds.variable])
        box.project(trial.x)
        self.quadratic.evaluate(trial)
        work = self.space.dot(np.abs(trial.gradient) + np.abs(state.gradient), depth)
        state.swap(trial)
        state.slack = slack
        state.multiplier = work / (bounds.total_weight or 1.0) * bounds.weight / slack
        state.first_gap = state.gap = self.space.dot(slack, state.multiplier)

    def _direction(self, state: BqpipState) -> Direction:
        solve, rtol = self.system.solve, self.options.cg_rtol
        centre = state.gap / (self.bounds.total_weight or 1.0) * self.bounds.weight
        if not (self.options.predcorr and state.gap > 0):
            return solve(_SAFE_CENTRING * centre, rtol)
        predictor = solve(0 * centre, math.sqrt(rtol))
        length = min(1.0, self._longest(state, predictor))
        centring = min(1.0, self._gap_after(state, predictor, length) / state.gap) ** 3
        corrector = solve(centring * centre - predictor.slack * predictor.multiplier, rtol)
        if self._makes_progress(state, corrector):
            return corrector
        self.problem.counters.counts["safe steps"] += 1
        return solve(max(centring, _SAFE_CENTRING) * centre, rtol)

    def _makes_progress(self, state: BqpipState, corrector: Direction) -> bool:
        """After a short predictor the second-order term misleads, and can make the method cycle."""
        length = self._step_length(state, corrector)
        return length >= _SHORT_STEP and self._gap_after(state, corrector, length) < state.gap

    def _longest(self, state: BqpipState, direction: Direction) -> float:
        """The step at which the first slack or multiplier vanishes."""
        rates = np.minimum(direction.slack / state.slack, direction.multiplier / state.multiplier)
        fastest = -self.space.min(rates)
        return 1 / fastest if fastest > 0 else math.inf

    def _step_length(self, state: BqpipState, direction: Direction) -> float:
        return min(1.0, _TO_BOUNDARY * self._longest(state, direction))

    def _gap_after(self, state: BqpipState, direction: Direction, length: float) -> float:
        slack = state.slack + length * direction.slack
        return self.space.dot(slack, state.multiplier + length * direction.multiplier)

    def _advance(self, state: BqpipState, direction: Direction, length: float) -> None:
        trial = self._trial
        np.add(state.x, length * direction.x, out=trial.x)
        slack = state.slack + length * direction.slack
        multiplier = state.multiplier + length * direction.multiplier
        self.bounds.reconcile(trial.x, slack)
        self.quadratic.evaluate(trial)
        gap = self.space.dot(slack, multiplier)
        if not math.isfinite(trial.fun + gap):
            raise stalled()
        state.swap(trial)
        state.slack, state.multiplier, state.gap, state.step_length = slack, multiplier, gap, length

    def _check_progress(self, state: BqpipState) -> None:
        """Count the iterations that gain nothing although the gap has all but vanished."""
        gnorm = self.gnorm(state)
        spent = state.gap <= EPSILON**2 * state.first_gap
        state.idle = state.idle + 1 if spent and gnorm >= 0.9 * state.least_gnorm else 0
        if spent:
            state.least_gnorm = min(state.least_gnorm, gnorm)
