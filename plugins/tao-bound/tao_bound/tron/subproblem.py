"""TRON's step: an approximate minimizer of the model within the bounds and the radius."""

import attrs

from tao_bound import MULTILEVEL_FROM
from tao_bound.face_solver import FaceSolver
from tao_bound.multilevel import Multilevel
from tao_bound.tron.kept_hierarchy import KeptHierarchy
from tao_bound.tron.model import Model, RegionSearch
from tao_bound.tron.options import TronOptions
from taofw.plugin import Component, Goal, Outcome, Point, Setup, Stop, SubsetOptions, Vector

SMALL = 200  # Up to this many variables, an exact solve on a face takes milliseconds.
_EXACT_RTOL = 1e-10  # About what an orthogonal Lanczos basis attains.
_DIMINISHING = 0.1  # The default of -tao_gpcg_eta1, which ends the same phase in GPCG.
_LATER_DIGITS = 8.0  # Four more Newton steps, at two digits each.
_AT_RADIUS = 0.99  # A step this long leaves too little room to repay another face.
_MOST_MULTILEVEL_STEPS = 20  # Twice what a whole solve by tao_multilevel takes on a mesh.


class Subproblem(Component):
    """Projected gradient steps on the model, then conjugate gradients on their face."""

    _kept: KeptHierarchy | None = None

    def __init__(self, setup: Setup, options: TronOptions) -> None:
        super().__init__(setup)
        self.options, self.model = options, Model(self.problem)
        self.search = RegionSearch(self.model, options.mu)
        self.subset = setup.read(SubsetOptions)
        size, left_to_us = self.space.size, setup.linear_solver_names(options) == ("auto", "auto")
        # gltr measures steps by its preconditioner, so it gets none and the Euclidean metric only.
        self.exact = left_to_us and size <= SMALL and not self.problem.traits.has_inner_product
        if self.exact:
            options = attrs.evolve(options, ksp_type="gltr", pc_type="none")
        elif options.ksp_type.lower() == "auto":
            options = attrs.evolve(options, ksp_type="stcg")
        self.ksp = setup.linear_solver(options)
        multilevel = options.multilevel
        if multilevel is None:
            on_faces = setup.given("tao_subset_type", "tao_tron_max_pgits", "tao_tron_max_faces")
            multilevel = left_to_us and size >= MULTILEVEL_FROM and not on_faces
        self.multilevel = setup.method("tao_multilevel", self.model) if multilevel else None
        if isinstance(self.multilevel, Multilevel):
            self._kept = setup.build(KeptHierarchy, self.model, label="reuse of the hierarchy")
            self.multilevel.hierarchies, self.multilevel.later_digits = self._kept, _LATER_DIGITS

    def solve(self, point: Point, radius: float, rtol: float, last_step: float) -> Point:
        """A step from `point` that is at least as good as the Cauchy step.

        `last_step` is the share that was taken of the step before, and zero if there was none.
        """
        model, search, metric = self.model, self.search, self.problem.metric
        if self._kept:
            self._kept.locate(point)
        model.expand_about(point, radius)
        step = model.zero_step()
        downhill = -model.box.projected_gradient(step.x, step.gradient)
        if (newton := self._multilevel_step(rtol, last_step)) is not None:
            cauchy = model.zero_step()
            if search.along(step, newton) >= search.from_minimizer(cauchy, metric.riesz(downhill)):
                return step
            step = cauchy
        tolerance = (_EXACT_RTOL if self.exact else rtol) * metric.dual_norm(downhill)
        search.project_gradient(step, metric, self.options.max_pgits, _DIMINISHING)
        self._minimize_on_faces(step, tolerance)
        return step

    def _minimize_on_faces(self, step: Point, tolerance: float) -> None:
        """Minimize on the face of `step`, and on the smaller ones that the searches end on."""
        model, metric, radius = self.model, self.problem.metric, self.model.radius
        solver = FaceSolver(model.matrix, self.ksp, self.subset)
        face, weights = model.box.inside(step.x), 1.0 if metric.weights is None else metric.weights
        for _ in range(self.options.max_faces):
            if not (residual := metric.dual_norm(step.gradient * face)) > 0:
                break
            rtol = min(tolerance / residual, self.options.cg_rtol)
            goal = Goal(rtol=rtol, radius=radius, weights=weights)
            solution = solver.solve_on(face, -step.gradient, goal)
            length = model.norm(solution.step)
            if solution.outcome is Outcome.BOUNDARY and 0 < length < radius / 2:
                # This solver measures steps by its preconditioner: convert the radius to that norm.
                goal = attrs.evolve(goal, radius=radius / length * radius)
                solution = solver.solve_on(face, -step.gradient, goal)
            self.search.follow(step, solution)
            before, face = face, model.box.inside(step.x)
            if self.space.all(face == before) or model.norm(step.x) >= _AT_RADIUS * radius:
                break

    def _multilevel_step(self, rtol: float, last_step: float) -> Vector | None:
        """The model's minimizer without regard to the radius, if it is sparse and convex."""
        method, model, counts = self.multilevel, self.model, self.problem.counters.counts
        if method is None or not model.matrix.is_sparse:
            return None
        model.start = model.zero_step()
        try:
            state = method.start(model)
            # After a first step the face may be right already, so the coarse levels can wait.
            state.nest_at = 2 if last_step > 0 else 0
            method.sufficient_gnorm = target = rtol * method.gnorm(state)
            # Where steps have to be cut back, the model does not deserve accuracy.
            for _ in range(1 if 0 < last_step < 1 else _MOST_MULTILEVEL_STEPS):
                method.step(state)
                counts["multilevel iterations"] += 1
                if method.gnorm(state) <= target:
                    break
        except Stop:
            counts["multilevel fallbacks"] += 1
            return None
        step: Vector = state.x
        return step
