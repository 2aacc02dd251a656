"""TRON: Newton's method in a trust region, with bounds.

Lin and Moré, "Newton's method for large bound-constrained optimization problems" (1999).
Projected gradient steps on a quadratic model choose a face and guarantee convergence; conjugate
gradients on that face, each followed by a projected search, make it fast.
"""

import math

import attrs
import numpy as np

from tao_bound.face_solver import FaceSolver
from tao_bound.preconditioning import AUTOMATIC, AutomaticOptions, linear_solver
from tao_bound.tron_model import Model
from tao_bound.tron_multilevel import MultilevelStep
from taofw import Reason
from taofw._trustregion.radius import TrustOptions
from taofw._trustregion.reduction import actual_reduction
from taofw.plugin import (
    Goal,
    Method,
    Needs,
    Outcome,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    Stop,
    SubsetOptions,
    Vector,
    option,
)

_EXACT_UP_TO = 200
_EXACT_RTOL = 1e-10
_DIMINISHING = 0.1
_LARGEST_RADIUS = 1e150


@attrs.frozen
class TronOptions(AutomaticOptions):
    """The trust-region Newton method for bounds."""

    prefix = "tao_tron"

    ksp_type: str = option(
        AUTOMATIC, "Linear solver: auto (gltr on a small problem, else stcg), petsc, or another"
    )
    multilevel: bool = option(False, "Minimize a sparse convex model with tao_multilevel")
    max_pgits: int = option(50, "Most gradient projections in an iteration", within="[1, inf)")
    max_faces: int = option(10, "Most faces minimized on in an iteration", within="[1, inf)")
    cg_rtol: float = option(
        0.1, "Largest share of the gradient that a step may leave in the model", within="(0, 1)"
    )
    mu: float = option(
        0.01, "A search needs this share of the linearly predicted decrease", within="(0, 0.5)"
    )
    eta0: float = option(
        1e-4, "A step needs this ratio of actual to predicted reduction", within="(0, 1)"
    )
    eta1: float = option(0.25, "Below this ratio the radius shrinks", within="(0, 1)")
    eta2: float = option(0.75, "From this ratio on the radius may grow", within="(0, 1)")
    sigma1: float = option(0.25, "Smallest factor on the length of a poor step", within="(0, 1)")
    sigma2: float = option(0.5, "Largest factor on the length of a poor step", within="(0, 1)")
    sigma3: float = option(4.0, "Largest factor on the length of a good step", within="(1, inf)")

    def check(self) -> None:
        self.require_ascending("eta0", "eta1", "eta2")
        self.require_ascending("sigma1", "sigma2")


@attrs.define(eq=False, kw_only=True)
class TronState(State):
    """The iterate and its radius."""

    forcing: float
    """The share of the gradient that the next step may leave in the model."""


class Tron(Method[TronState]):
    """Newton's method in a trust region, for bounds and any Hessian."""

    solves = Solves.BOUNDED
    needs = Needs.HESSIAN
    inner_products = "diagonal"
    option_classes = (TronOptions, TrustOptions, SubsetOptions)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = options = setup.read(TronOptions)
        self.first_radius = setup.read(TrustOptions).trust0
        self.subset_type = setup.read(SubsetOptions).subset_type
        automatic = setup.linear_solver_names(options) == (AUTOMATIC, AUTOMATIC)
        self.exact = (
            automatic
            and self.space.size <= _EXACT_UP_TO
            and not setup.problem.traits.has_inner_product
        )
        if self.exact:
            options = attrs.evolve(options, ksp_type="gltr", pc_type="none")
        elif options.ksp_type.lower() == AUTOMATIC:
            options = attrs.evolve(options, ksp_type="stcg")
        self.ksp = linear_solver(setup, options)
        self.model = Model(self.problem, options.mu)
        self.multilevel = setup.build(MultilevelStep, self.model) if options.multilevel else None
        self._trial = Point.empty(self.space)

    def start(self, problem: Problem) -> TronState:
        norm = self.model.norm
        radius = self.first_radius or max(norm(problem.start.x), norm(self.space.zeros() + 1))
        return TronState.at(problem.start, radius=radius, forcing=self.options.cg_rtol)

    def step(self, state: TronState) -> None:
        """Minimize the model in ever smaller regions, until the objective agrees with it."""
        model, trial = self.model, self._trial
        model.expand_about(state)
        newton = self.multilevel.minimize(state.forcing) if self.multilevel else None
        faces = FaceSolver(model.matrix, self.ksp, self.subset_type)
        while True:
            step = self._minimize_model(state, faces, newton)
            model.take(step.x, state.x, trial.x)
            if not step.fun < 0 or self.space.all(trial.x == state.x):
                raise _collapsed()
            self.problem.evaluate(trial, gradient=False)
            actual = actual_reduction(self.problem, state, trial, -step.fun)
            if actual > self.options.eta0 * -step.fun:
                self.problem.complete(trial)
            if trial.fun == math.inf:
                actual = -math.inf
            state.radius = self._next_radius(state, step, actual)
            if actual > self.options.eta0 * -step.fun:
                break
            self.problem.ledger.counts["rejected steps"] += 1
        state.forcing = self._next_forcing(state, trial, step)
        state.step_length = model.norm(step.x)
        state.swap(trial)

    def _minimize_model(self, state: TronState, faces: FaceSolver, newton: Vector | None) -> Point:
        """A step within the radius that is at least as good as the Cauchy step."""
        model = self.model
        model.radius = state.radius
        step = model.zero_step()
        if newton is not None:
            cauchy = model.descend(model.zero_step())
            if model.search(step, newton) >= cauchy:
                return step
            step = model.zero_step()
        self._project_gradient(step)
        gnorm = self.gnorm(state)
        self._minimize_on_faces(step, faces, (_EXACT_RTOL if self.exact else state.forcing) * gnorm)
        return step

    def _project_gradient(self, step: Point) -> None:
        """Take projected gradient steps until the face repeats or they stop paying."""
        model, best = self.model, 0.0
        face = model.box.inside(step.x)
        for _ in range(self.options.max_pgits):
            decrease = model.descend(step)
            self.problem.ledger.counts["gradient projections"] += 1
            best = max(best, decrease)
            before, face = face, model.box.inside(step.x)
            if decrease <= _DIMINISHING * best or self.space.all(face == before):
                break

    def _minimize_on_faces(self, step: Point, faces: FaceSolver, tolerance: float) -> None:
        """Minimize on the face of `step`, and on the smaller ones that the searches end on."""
        model, metric, counts = self.model, self.problem.metric, self.problem.ledger.counts
        face = model.box.inside(step.x)
        for _ in range(self.options.max_faces):
            residual = metric.dual_norm(step.gradient * face)
            if residual == 0:
                break
            goal = Goal(
                rtol=min(tolerance / residual, self.options.cg_rtol),
                radius=model.radius,
                weights=1.0 if metric.weights is None else metric.weights,
            )
            solution = faces.solve_on(face, -step.gradient, goal)
            counts["linear iterations"] += solution.iterations
            model.search(step, solution.step)
            if solution.flat_direction is not None and not self.ksp.trust_region:
                model.search(step, solution.flat_direction, math.inf)
            before, face = face, model.box.inside(step.x)
            if self.space.all(face == before) or model.at_radius(step):
                break

    def _next_radius(self, state: TronState, step: Point, actual: float) -> float:
        """Aim at the minimum of the parabola through the two values and the first slope."""
        options, norm = self.options, self.model.norm(step.x)
        ratio, descent = actual / -step.fun, -self.space.dot(state.gradient, step.x)
        factor = 0.5 * descent / (descent - actual) if descent > actual else options.sigma3
        if not ratio >= options.eta1:
            return min(max(factor, options.sigma1), options.sigma2) * norm
        if ratio < options.eta2:
            return state.radius
        return min(max(state.radius, min(max(factor, 2.0), options.sigma3) * norm), _LARGEST_RADIUS)

    def _next_forcing(self, state: TronState, trial: Point, step: Point) -> float:
        """Solve the next model about as accurately as this one foretold the gradient."""
        misfit = (trial.gradient - step.gradient) * self.problem.box.inside(trial.x)
        error = self.problem.metric.dual_norm(misfit) / self.gnorm(state)
        reduction = self.gnorm(trial) / self.gnorm(state)
        return min(self.options.cg_rtol, max(error, reduction**2, 1e-4))


def _collapsed() -> Stop:
    return Stop(
        Reason.DIVERGED_TR_REDUCTION,
        "the trust region has collapsed: the tolerance may be below what rounding allows, or a "
        "derivative wrong (-tao_test_gradient, -tao_test_hessian)",
    )
