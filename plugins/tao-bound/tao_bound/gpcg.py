"""GPCG: gradient projection finds a face, conjugate gradients minimize on it.

Moré and Toraldo, "On the solution of large quadratic programming problems with bound
constraints" (1991), with the preconditioning of Benson, McInnes and Moré (2001). Each phase
ends when its steps stop paying, so little work goes into a face that turns out to be wrong.
"""

import attrs
import numpy as np

from tao_bound.convexity import ConvexityCheck, Curvature
from tao_bound.dense import minimize_on_block, sweep_coordinates
from tao_bound.face_solver import FaceSolver
from tao_bound.projected_search import ProjectedSearch, stalled
from taofw.plugin import (
    Goal,
    LinearSolverOptions,
    Mask,
    Method,
    Needs,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    SubsetOptions,
    option,
)

_TIGHTENING = 0.01  # Of eta2 on a face that holds, since each restart of CG loses its progress.
_BLOCKED = 0.1  # A step cut to less than this has gained next to nothing on its face.


@attrs.frozen
class GpcgOptions(LinearSolverOptions):
    """Gradient projection and conjugate gradients."""

    prefix = "tao_gpcg"

    pc_type: str = option(
        "jacobi", "Preconditioner: none, jacobi, icc, amg, auto (by observation), petsc, or another"
    )
    eta1: float = option(
        0.1, "Projections end when one gains at most this share of the best gain", within="(0, 1)"
    )
    eta2: float = option(
        0.05, "CG ends when an iteration gains at most this share of the best gain", within="[0, 1)"
    )
    mu: float = option(
        0.01, "A search needs this share of the linearly predicted decrease", within="(0, 0.5)"
    )
    max_pgits: int = option(50, "Most gradient projections in an iteration", within="[1, inf)")
    dense_sweeps: int = option(
        0,
        "With a dense NumPy matrix, an iteration begins with up to this many sweeps of coordinate "
        "steps, and then works on the block of its face",
        within="[0, inf)",
    )
    cg_rtol: float = option(
        1e-2, "The linear solver ends at this share of its first residual", within="(0, 1)"
    )


@attrs.define(eq=False, kw_only=True)
class GpcgState(State):
    """The iterate, and what is known of its face."""

    face: Mask
    """The free variables of the last minimization."""
    stays: int = 0
    """How many minimizations in a row have left every active variable binding."""
    blocked: bool = False
    """Whether bounds cut the last minimization far short. Releasing variables before it is
    finished on the smaller face would zigzag."""


class Gpcg(Method[GpcgState]):
    """Gradient projection and conjugate gradients, for convex quadratics with bounds."""

    solves = Solves.QUADRATIC
    needs = Needs.HESSIAN
    inner_products = "diagonal"
    option_classes = (GpcgOptions, SubsetOptions)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(GpcgOptions)
        self.subset = setup.read(SubsetOptions)
        self.ksp = setup.linear_solver(self.options)
        self.convexity = setup.build(ConvexityCheck, label="convexity check")

    def start(self, problem: Problem) -> GpcgState:
        self.quadratic = problem.quadratic()
        self.curvature = Curvature(self.quadratic)
        self.search = ProjectedSearch(self.quadratic, self.options.mu, self.curvature)
        self.curvature.check_diagonal(problem.start.gradient)
        self.faces = FaceSolver(self.quadratic.matrix, self.ksp, self.subset)
        return GpcgState.at(problem.start, face=np.zeros(self.space.local_size, dtype=bool))

    def step(self, state: GpcgState) -> None:
        """Find a face, unless the last one still holds, and minimize on it."""
        if self.options.dense_sweeps and self._step_on_dense(state):
            return
        box, keeps_face = self.quadratic.box, state.stays or state.blocked
        decrease = 0.0 if keeps_face else self._project_gradient(state)
        on_face = self._minimize_on(box.inside(state.x), state)
        state.blocked = on_face > 0 and self.search.shortened and self.search.step_length < _BLOCKED
        if decrease + on_face == 0 and not (keeps_face and self._project_gradient(state)):
            raise stalled()
        holds = self.space.all(box.inside(state.x) | box.binding(state.x, state.gradient))
        state.stays = state.stays + 1 if holds else 0
        state.step_length = self.search.step_length

    def confirm(self, state: GpcgState) -> None:
        self.convexity.confirm(self.curvature, state)

    def _step_on_dense(self, state: GpcgState) -> bool:
        """False if the matrix is not dense, or if the step is doubtful or gains nothing."""
        quadratic, options = self.quadratic, self.options
        if quadratic.matrix.dense is None:
            return False
        trial = Point(state.x.copy(), state.gradient.copy())
        sweep_coordinates(quadratic, trial, options.dense_sweeps)
        minimize_on_block(quadratic, trial, self.ksp, Goal(rtol=options.cg_rtol), options.mu)
        self.faces = FaceSolver(quadratic.matrix, self.ksp, self.subset)  # The KSP has moved on.
        quadratic.evaluate(trial)
        move = trial.x - state.x
        before, after = self.space.dots((move, state.gradient), (move, trial.gradient))
        if not (trial.fun < np.inf and before + after < 0):
            return False
        self.curvature.check(move, state.gradient, after - before)
        state.swap(trial)
        state.step_length, state.stays, state.blocked = 1.0, 0, False
        return True

    def _project_gradient(self, state: GpcgState) -> float:
        most, share = self.options.max_pgits, self.options.eta1
        return self.search.project_gradient(state, self.problem.metric, most, share)

    def _minimize_on(self, face: Mask, state: GpcgState) -> float:
        if not self.space.any(face):
            return 0.0
        self.problem.counters.counts["faces"] += self.space.any(face != state.face)
        state.face = face
        goal = Goal(
            rtol=self.options.cg_rtol,
            diminishing=self.options.eta2 * _TIGHTENING**state.stays,
        )
        return self.search.follow(state, self.faces.solve_on(face, -state.gradient, goal))
