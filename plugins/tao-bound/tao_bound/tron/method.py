"""TRON's iteration: try a step, judge it, and set the next radius."""

import math
from collections.abc import Mapping
from typing import ClassVar

import attrs

from tao_bound.tron.options import TronOptions
from tao_bound.tron.subproblem import SMALL, Subproblem
from taofw import Reason
from taofw.plugin import (
    Method,
    Needs,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    Stop,
    SubsetOptions,
    TrustOptions,
    actual_reduction,
    forcing_term,
)

_MOST_ATTEMPTS = 6  # Squaring sigma1 each time, the radius has then shrunk by 1e-38.
_MOST_BLIND_STEPS = 20  # As in tao_nls: enough to cross a singularity of the Hessian.
_CORRECTIONS = 5  # Each is a tenth of the last, so further ones would hardly move.
_CORRECTION_SHARE = 0.1  # Of the step before: a correction crosses the valley, not follows it.
_TIGHTEST_FORCING = 1e-4  # Two such steps meet the usual tolerances; a tighter one oversolves.
_VISIBLE = 1e-11  # A fall of this share of f is far above the rounding of a long sum.
_LARGEST_RADIUS = 1e150  # Its square must exist.


@attrs.define(eq=False, kw_only=True)
class TronState(State):
    """The iterate and its radius."""

    forcing: float
    """The share of the gradient that the next step may leave in the model."""
    blind_steps: int = 0
    """How many steps in a row have had to do without the curvature in a free variable."""


class Tron(Method[TronState]):
    """Newton's method in a trust region, for bounds and any Hessian."""

    solves = Solves.BOUNDED
    needs = Needs.HESSIAN
    inner_products = "diagonal"
    option_classes = (TronOptions, TrustOptions, SubsetOptions)
    defaults: ClassVar[Mapping[str, object]] = {"tao_ls_gtol": 0.1, "tao_multilevel_sweeps": True}

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = options = setup.read(TronOptions)
        self.first_radius = setup.read(TrustOptions).trust0
        self.subproblem = setup.build(Subproblem, options, label="subproblem")
        self.model = self.subproblem.model
        self.line_search = setup.line_search("more-thuente")
        affordable = _CORRECTIONS if self.space.size <= SMALL else 0
        self.corrections = affordable if options.corrections is None else options.corrections
        self._trial, self._other = Point.empty(self.space), Point.empty(self.space)

    def start(self, problem: Problem) -> TronState:
        norm = self.model.norm
        radius = self.first_radius or max(norm(problem.start.x), norm(self.space.zeros() + 1))
        return TronState.at(problem.start, radius=radius, forcing=self.options.cg_rtol)

    def step(self, state: TronState) -> None:
        """Minimize the model in ever smaller regions, until a step leads to a lower point."""
        if state.blind_steps >= _MOST_BLIND_STEPS:
            raise Stop(Reason.DIVERGED_NAN, "the Hessian stays NaN or infinite inside the box")
        trial, visible = self._trial, False
        for attempt in range(_MOST_ATTEMPTS):
            step = self.subproblem.solve(state, state.radius, state.forcing, state.step_length)
            if not self._take(step, state, trial):
                break
            # Tiny steps are judged by the gradient, which must not overrule f if it is wrong.
            visible = visible or -step.fun > _VISIBLE * abs(state.fun)
            if self._judge(step, state) and (trial.fun < state.fun or not visible):
                state.forcing = self._next_forcing(state, trial, step)
                state.blind_steps = state.blind_steps + 1 if self.model.blind else 0
                return state.swap(trial)
            self.problem.counters.counts["rejected steps"] += 1
            state.radius = self.model.norm(step.x) * self.options.sigma1 ** (2**attempt)
        raise self._collapse()

    def _judge(self, step: Point, state: TronState) -> bool:
        """Whether the trial point, perhaps moved, is accepted; if so, set the next radius."""
        options, trial = self.options, self._trial
        predicted, length = -step.fun, self.model.norm(step.x)
        actual = actual_reduction(self.problem, state, trial, predicted)
        actual += self._correct(trial, length, options.eta2 * predicted - actual)
        # Where the parabola through the two values and the first slope is least, in steps.
        descent = -self.space.dot(state.gradient, step.x)
        best = 0.5 * descent / (descent - actual) if descent > actual else math.inf
        if not (actual >= options.eta1 * predicted and self._complete(trial)):
            return self._search_back(step, state, min(best, 0.9) if best > 0.1 else 0.1)
        if actual >= options.eta2 * predicted:
            longer = min(max(best, 2.0), options.sigma2) * length
            state.radius = min(max(state.radius, longer), _LARGEST_RADIUS)
        state.step_length = 1.0
        return True

    def _search_back(self, step: Point, state: TronState, guess: float) -> bool:
        """Look for a lower point along a poor step, and fit the radius to it."""
        search = self.line_search.search(self.problem, state, step.x, self._trial, step=guess)
        if search.found:
            state.radius = self.model.norm(step.x) * min(2 * search.step, 1.0)
            state.step_length = search.step
        return search.found

    def _take(self, step: Point, start: Point, end: Point) -> bool:
        """Evaluate `end`, unless the step promises nothing or is lost to rounding."""
        self.model.take(step.x, start.x, end.x)
        if not step.fun < 0 or self.space.all(end.x == start.x):
            return False
        self.problem.evaluate(end, gradient=False)
        return True

    def _complete(self, point: Point) -> bool:
        """Add the gradient; False if a value is not finite."""
        if point.fun < math.inf:
            self.problem.complete(point)
        return point.fun < math.inf

    def _correct(self, trial: Point, length: float, missing: float) -> float:
        """Take ever shorter steps from `trial` until f has fallen by `missing`; by how much it has.

        A straight step leaves the floor of a curved valley. Judged there, it would keep the radius
        down to the valley's width.
        """
        gained, other = 0.0, self._other
        for _ in range(self.corrections):
            if gained >= missing or not self._complete(trial):
                break
            length *= _CORRECTION_SHARE
            step = self.subproblem.solve(trial, length, self.options.cg_rtol, 1.0)
            if not (self._take(step, trial, other) and other.fun < trial.fun):
                break
            self.problem.counters.counts["corrections"] += 1
            gained += trial.fun - other.fun
            trial.swap(other)
        return gained

    def _next_forcing(self, state: TronState, trial: Point, step: Point) -> float:
        """Solve the next model about as accurately as this one foretold the gradient."""
        box, norm = self.problem.box, self.problem.metric.dual_norm
        before = self.gnorm(state) or math.inf
        misfit = norm((trial.gradient - step.gradient) * box.inside(trial.x)) / before
        reduction = norm(box.projected_gradient(trial.x, trial.gradient)) / before
        loosest = self.options.cg_rtol
        return forcing_term(reduction, misfit=misfit, loosest=loosest, tightest=_TIGHTEST_FORCING)

    def _collapse(self) -> Stop:
        if not math.isfinite(self.space.norm(self.model.matrix.multiply(self.space.noise()))):
            return Stop(Reason.DIVERGED_NAN, "a product with the Hessian is NaN or infinite")
        return Stop(
            Reason.DIVERGED_TR_REDUCTION,
            "the trust region has collapsed: the tolerance may be below what rounding allows, or "
            "a derivative wrong (-tao_test_gradient, -tao_test_hessian)",
        )
