"""TRON's step: an approximate minimizer of the model within the bounds and the radius."""

import math

import attrs

from tao_bound.face_solver import FaceSolver
from tao_bound.gradient_projection import project_gradient
from tao_bound.preconditioning import AUTOMATIC
from tao_bound.tron.model import Model
from tao_bound.tron.options import TronOptions
from tao_bound.tron_multilevel import MultilevelStep
from taofw.plugin import (
    Component,
    Goal,
    Mask,
    Outcome,
    Point,
    Setup,
    Solution,
    SubsetOptions,
    Vector,
)

SMALL = 200
"""Up to this many variables, it is affordable to solve on a face exactly."""

_MULTILEVEL_FROM = 10_000
_EXACT_RTOL = 1e-10
_DIMINISHING = 0.1


class Subproblem(Component):
    """Projected gradient steps on the model, then conjugate gradients on their face."""

    def __init__(self, setup: Setup, options: TronOptions) -> None:
        super().__init__(setup)
        self.options, self.model = options, Model(self.problem, options.mu)
        self.subset = setup.read(SubsetOptions)
        size, left_to_us = self.space.size, setup.linear_solver_names(options) == (AUTOMATIC,) * 2
        # gltr measures steps by its preconditioner, so it gets none and the Euclidean metric only.
        self.exact = left_to_us and size <= SMALL and not self.problem.traits.has_inner_product
        if self.exact:
            options = attrs.evolve(options, ksp_type="gltr", pc_type="none")
        elif options.ksp_type.lower() == AUTOMATIC:
            options = attrs.evolve(options, ksp_type="stcg")
        self.ksp = setup.linear_solver(options)
        multilevel = options.multilevel
        if multilevel is None:
            on_faces = setup.given("tao_subset_type", "tao_tron_max_pgits", "tao_tron_max_faces")
            multilevel = left_to_us and size >= _MULTILEVEL_FROM and not on_faces
        self.multilevel = setup.build(MultilevelStep, self.model) if multilevel else None

    def solve(self, point: Point, radius: float, rtol: float, last_step: float) -> Point:
        """A step from `point` that is at least as good as the Cauchy step."""
        model = self.model
        model.expand_about(point, radius)
        step = model.zero_step()
        if self.multilevel and (newton := self.multilevel.minimize(rtol, last_step)) is not None:
            model.search(step, newton)
            cauchy = model.zero_step()
            if -step.fun >= model.descend(cauchy):
                return step
            step = cauchy
        gnorm = self.problem.metric.dual_norm(model.box.projected_gradient(step.x, step.gradient))
        project_gradient(model, step, model.descend, self.options.max_pgits, _DIMINISHING)
        self._minimize_on_faces(step, (_EXACT_RTOL if self.exact else rtol) * gnorm)
        return step

    def _minimize_on_faces(self, step: Point, tolerance: float) -> None:
        """Minimize on the face of `step`, and on the smaller ones that the searches end on."""
        model, metric = self.model, self.problem.metric
        solver = FaceSolver(model.matrix, self.ksp, self.subset)
        face = model.box.inside(step.x)
        for _ in range(self.options.max_faces):
            residual = metric.dual_norm(step.gradient * face)
            if not residual > 0:
                break
            rtol = min(tolerance / residual, self.options.cg_rtol)
            solution = self._solve_on(solver, face, -step.gradient, rtol)
            model.search(step, solution.step)
            if solution.flat_direction is not None and not self.ksp.trust_region:
                model.search(step, solution.flat_direction, math.inf)
            before, face = face, model.box.inside(step.x)
            if self.space.all(face == before) or model.at_radius(step):
                break

    def _solve_on(self, solver: FaceSolver, face: Mask, rhs: Vector, rtol: float) -> Solution:
        radius, weights = self.model.radius, self.problem.metric.weights
        goal = Goal(rtol=rtol, radius=radius, weights=1.0 if weights is None else weights)
        solution = solver.solve_on(face, rhs, goal)
        length = self.model.norm(solution.step)
        if solution.outcome is Outcome.BOUNDARY and 0 < length < radius / 2:
            # This solver measures steps by its preconditioner: convert the radius to that norm.
            longer = attrs.evolve(goal, radius=radius / length * radius)
            solution = solver.solve_on(face, rhs, longer)
        return solution
