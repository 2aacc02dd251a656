"""The iteration on the finest level, and when it consults the coarse ones."""

import zlib

import attrs
import numpy as np

from tao_bound.gpcg import Gpcg, GpcgState
from tao_bound.multilevel.nested import NestedIteration
from tao_bound.multilevel.newton import Cycle, TruncatedNewton
from tao_bound.projected_search import stalled
from taofw.plugin import (
    Goal,
    Hierarchy,
    Mask,
    Method,
    Needs,
    Operator,
    Options,
    Outcome,
    Point,
    Problem,
    Setup,
    Solves,
    Vector,
    option,
)

_FIRST_RETRY = 4  # After a good proposal, the face has settled by this step.
_MARGIN = 0.3  # Below the tolerance, since the projection adds to the residual that CG leaves.
# This many cycles for one face are slow; each costs about as much as 6 steps of Jacobi CG.
_SLOW = 12
_STEPS_PER_CYCLE = 6


@attrs.frozen
class MultilevelOptions(Options):
    """The multilevel method. Its fallback reads the options of tao_gpcg."""

    prefix = "tao_multilevel"

    nested: bool = option(True, "Seek the free boundary on the coarse levels first")
    cg_rtol: float = option(
        0.03, "CG ends at this share of its first residual on a new face", within="(0, 1)"
    )
    cg_max_its: int = option(100, "Most CG iterations on a face", within="[1, inf)")


@attrs.define(eq=False, kw_only=True)
class MultilevelState(GpcgState):
    """The iterate, its face, and when to consult the coarse levels."""

    steps: int = 0
    nest_at: int = 0
    """The first step that may begin with nested iteration."""
    cycles_pay: bool | None = None
    """Settled by a race against GPCG's linear solver, once the cycles have been slow."""


@attrs.frozen(eq=False)
class _Coarsened:
    """A hierarchy, and enough of its origin to tell whether a later solve can use it."""

    hierarchy: Hierarchy
    fixed: Mask
    checksums: tuple[int, int]
    """Of the products of the matrix, and of the hierarchy, with a fixed vector."""


class Multilevel(Method[MultilevelState]):
    """Nested iteration and truncated Newton multigrid, for large sparse convex quadratics."""

    solves = Solves.QUADRATIC
    needs = Needs.HESSIAN
    inner_products = "diagonal"
    option_classes = (MultilevelOptions, *Gpcg.option_classes)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(MultilevelOptions)
        self.cg = setup.ksp("cg", setup.build(Cycle, label="preconditioner: truncated V-cycle"))
        self.gpcg = setup.build(Gpcg, label="fallback: tao_gpcg")
        self._work = Point.empty(self.space)
        self._coarsened: _Coarsened | None = None
        self._checked = False

    def start(self, problem: Problem) -> MultilevelState:
        state = self.gpcg.start(problem)
        self.quadratic, self.search = self.gpcg.quadratic, self.gpcg.search
        self._checked = False
        return MultilevelState.at(state, face=state.face)

    def step(self, state: MultilevelState) -> None:
        """One Newton iteration: from the coarse levels' proposal if that does better, or from x."""
        newton = self._newton(state)
        if newton is None:
            return self.gpcg.step(state)
        if not (self._propose(newton, state) and self._improve(newton, state)):
            self._work.copy_from(state)
            if not self._improve(newton, state):
                raise stalled()
        state.steps += 1

    def confirm(self, state: MultilevelState) -> None:
        self.gpcg.convexity.confirm(self.gpcg.curvature, state, lambda: self._newton(state))

    def hierarchy(self) -> Hierarchy | None:
        used = self._coarsened.hierarchy if self._coarsened and self._checked else None
        return used if used and used.coarser else None

    def describe(self) -> str:
        level = self._coarsened.hierarchy if self._coarsened else None
        sizes = []
        while level is not None:
            sizes.append(str(level.space.size))
            level = level.coarser
        return f"levels of {', '.join(sizes)} variables" if len(sizes) > 1 else ""

    def _propose(self, newton: TruncatedNewton, state: MultilevelState) -> bool:
        """Put the coarse levels' proposal in the work point: first, and if the face drags on."""
        if state.steps < state.nest_at or state.stays:
            return False
        state.nest_at = max(_FIRST_RETRY, 2 * state.steps)
        if not (self.options.nested and self.quadratic.box.bounded):
            return False
        nested = NestedIteration(self.quadratic, newton.level, self.cg, self.gpcg.options.mu)
        move = nested.correction(state)
        if move is not None:
            self.quadratic.box.move(state.x, 1.0, move, self._work.x)
            self.quadratic.evaluate(self._work)
        return move is not None

    def _improve(self, newton: TruncatedNewton, state: MultilevelState) -> bool:
        """Iterate once from the work point, and take the result if it is lower than `state`."""
        work = self._work
        face, residual = newton.relax(work)
        same = self.space.all(face == state.face)
        rtol = max(self.options.cg_rtol, self._needed_reduction(residual))
        goal = Goal(rtol=rtol, max_iterations=self.options.cg_max_its)
        solution = newton.solve_on(face, residual, goal)
        if state.cycles_pay is None and solution.iterations >= _SLOW:
            state.cycles_pay = not self._gpcg_is_faster(face, residual, goal, solution.iterations)
        newton.follow(work, solution)
        move = work.x - state.x
        if not sum(self.space.dots((move, state.gradient), (move, work.gradient))) < 0:
            return False
        state.swap(work)
        state.face, state.stays = face, state.stays + 1 if same else 0
        state.step_length = self.search.step_length
        self.problem.counters.counts["faces"] += not same
        return True

    def _needed_reduction(self, residual: Vector) -> float:
        """What would end the solve, with a margin; zero once that has proved not to be enough."""
        size, enough = self.problem.metric.dual_norm(residual), self.sufficient_gnorm
        return _MARGIN * enough / size if size > enough else 0.0

    def _gpcg_is_faster(self, face: Mask, residual: Vector, goal: Goal, cycles: int) -> bool:
        """Whether GPCG's linear solver meets `goal` with the work of this many cycles."""
        goal = attrs.evolve(goal, max_iterations=_STEPS_PER_CYCLE * cycles)
        solution = self.gpcg.faces.solve_on(face, residual, goal, counted=False)
        return solution.outcome is Outcome.CONVERGED

    def _newton(self, state: MultilevelState) -> TruncatedNewton | None:
        """The iteration on the finest level; None where coarsening does not pay."""
        matrix = self.quadratic.matrix
        if not matrix.is_sparse or state.cycles_pay is False:
            return None
        if not self._checked or self._coarsened is None:
            self._coarsened, self._checked = self._coarsen(matrix), True
        hierarchy = self._coarsened.hierarchy
        return TruncatedNewton(hierarchy, self.search, self.cg) if hierarchy.coarser else None

    def _coarsen(self, matrix: Operator) -> _Coarsened:
        """The last solve's hierarchy if a new one would be the same, or else a new one."""
        earlier, self._coarsened = self._coarsened, None
        fixed, noise = ~self.gpcg.curvature.movable, self.space.noise()

        def checksum(operator: Operator) -> int:
            return zlib.crc32(operator.multiply(noise).data)

        source = checksum(matrix)
        if earlier is not None:
            # Arrays that the old hierarchy shares with the user may have been overwritten.
            same = earlier.checksums == (source, checksum(earlier.hierarchy))
            if self.space.all(same and np.array_equal(earlier.fixed, fixed)):
                return earlier
        del earlier
        with self.problem.counters.timing("coarsening"):
            hierarchy = matrix.hierarchy(fixed)
        return _Coarsened(hierarchy, fixed, (source, checksum(hierarchy)))
