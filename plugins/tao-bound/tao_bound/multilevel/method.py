"""The iteration on the finest level, and when it consults the coarse ones."""

import math

import attrs

from tao_bound.face_solver import FaceSolver
from tao_bound.gpcg import Gpcg
from tao_bound.multilevel.hierarchies import Hierarchies
from tao_bound.multilevel.nested import NestedIteration
from tao_bound.multilevel.newton import Cycle, TruncatedNewton
from tao_bound.multilevel.smoothing import Smoothing
from tao_bound.multilevel.state import MultilevelOptions, MultilevelState
from tao_bound.projected_search import stalled
from taofw.plugin import (
    Goal,
    Hierarchy,
    LinearTask,
    Mask,
    Method,
    Momentum,
    Needs,
    Outcome,
    Point,
    Policy,
    Problem,
    Setup,
    Solution,
    Solves,
    Vector,
)

_FIRST_RETRY = 4  # After a good proposal, the face has settled by this step.
_MARGIN = 0.3  # Below the tolerance, since the projection adds to the residual that CG leaves.
_SLOW = 7  # This many cycles for a digit are slow.
_EARLY_STEPS = 8  # A problem that suits the cycles has found its face by then.
_UNKNOWN_DIGITS = 3.0  # To aim at where the tolerance is not known, or has proved not to be enough.
_MOST_DIGITS = 10.0  # An updated gradient drifts from the true one beyond that.
_WORTH_KEEPING = 1e-2  # Sweeps that have gained two digits have found most of the face.
_RISE = 3.0  # Digits by which the residual of a smooth load rises in CG before it falls.
_PROJECTION = 4  # The products in a gradient projection.
_FACES = 15  # What GPCG visits on a mesh if it solves exactly on each.


class Multilevel(Method[MultilevelState]):
    """Nested iteration and truncated Newton multigrid, for large sparse convex quadratics."""

    solves = Solves.QUADRATIC
    needs = Needs.HESSIAN
    inner_products = "diagonal"
    option_classes = (MultilevelOptions, *Gpcg.option_classes)
    later_digits = 0.0
    """What later problems with a similar matrix will need; they share the price of a hierarchy."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(MultilevelOptions)
        self.cg = setup.ksp("cg", setup.build(Cycle, label="preconditioner: truncated V-cycle"))
        self.gpcg = setup.build(Gpcg, label="fallback: tao_gpcg")
        self.policy = setup.build(Policy, label="policy for the steps")
        self._exact = setup.ksp("cg", setup.preconditioner("cholesky"))
        # A user who has tuned GPCG's linear solver wants it used.
        self._tuned = setup.linear_solver_names(self.gpcg.options) != ("cg", "jacobi")
        self._work = Point.empty(self.space)
        self.hierarchies = Hierarchies()
        self._hierarchy: Hierarchy | None = None

    def start(self, problem: Problem) -> MultilevelState:
        state, policy = self.gpcg.start(problem), self.policy
        self.quadratic, self.search = self.gpcg.quadratic, self.gpcg.search
        self._hierarchy, matrix = None, self.quadratic.matrix
        self._smoothing: Smoothing | None = None
        self._faces = {
            policy.CHEAP: self.gpcg.faces,
            policy.CHOLESKY: FaceSolver(matrix, self._exact, self.gpcg.subset),
        }
        self._starts_cheaply = self.options.sweeps and matrix.is_sparse and not self._tuned
        momentum = Momentum() if self._starts_cheaply and self.space.ranks == 1 else None
        if not self._starts_cheaply and policy.MULTIGRID not in policy.rates:
            policy.insist(policy.MULTIGRID)
        return MultilevelState.at(state, face=state.face, momentum=momentum)

    def step(self, state: MultilevelState) -> None:
        """A step of the way that the policy has chosen, or of GPCG if that cannot be taken."""
        policy = self.policy
        if self._starts_cheaply and not policy.rates:
            self._smoother().foresee(state, state.momentum)
            policy.choose(self._task(state, self._digits(state)))
        if policy.choice == policy.CHEAP and state.momentum and self._step_by_sweeps(state):
            return
        if newton := self._newton(state):
            self._step_by_cycles(newton, state)
        else:
            self._step_by_gpcg(state)

    def confirm(self, state: MultilevelState) -> None:
        def solve(face: Mask, rhs: Vector, goal: Goal) -> Solution | None:
            if newton := self._newton(state):
                return newton.solve_on(face, rhs, goal, counted=False)
            if state.momentum and self._smoother().finds_convex(face, state.momentum, goal):
                return Solution(self.space.zeros(), Outcome.CONVERGED, 0)
            return None

        self.gpcg.convexity.confirm(self.gpcg.curvature, state, solve)

    def hierarchy(self) -> Hierarchy | None:
        return self._hierarchy if self._hierarchy and self._hierarchy.coarser else None

    def describe(self) -> str:
        level = self._hierarchy
        sizes = []
        while level is not None:
            sizes.append(str(level.space.size))
            level = level.coarser
        return f"levels of {', '.join(sizes)} variables" if len(sizes) > 1 else ""

    def _step_by_sweeps(self, state: MultilevelState) -> bool:
        work, smoother = self._work, self._smoother()
        assert state.momentum is not None
        digits = self._digits(state)
        if not smoother.advance(state, state.momentum, digits, self._task(state, digits), work):
            state.momentum = None  # GPCG's searches can tell what is wrong with the matrix.
            return False
        self.policy.choose(self._task(state, self._digits(work)))
        takes = self._is_lower(work, state)
        if self.policy.choice != self.policy.CHEAP:
            # The first sweeps leave a rough point, which misleads the coarse levels.
            takes = takes and self.problem.gnorm(work) < _WORTH_KEEPING * self.gnorm(state)
            self._smoothing = None
        if not takes or self._smoothing is None:
            state.momentum = state.momentum.at_rest()
        if takes:
            state.swap(work)
            state.step_length = 1.0
        return takes

    def _step_by_gpcg(self, state: MultilevelState) -> None:
        policy, counts = self.policy, self.problem.counters.counts
        exact, before = policy.choice == policy.CHOLESKY, counts.copy()
        self.gpcg.faces = self._faces[policy.CHOLESKY if exact else policy.CHEAP]
        gnorm = self.gnorm(state)
        self.gpcg.step(state)
        spent = counts - before
        if not self._tuned:
            name = "Cholesky" if exact else "Jacobi"
            counts[f"iterations with {name}"] += spent["linear iterations"]
        if self._starts_cheaply and not (exact or state.momentum):
            state.work += spent["linear iterations"] + _PROJECTION * spent["gradient projections"]
            state.digits += math.log10(gnorm / (self.gnorm(state) or gnorm))
            policy.observe(policy.CHEAP, state.work / max(state.digits, 1.0))
            policy.choose(self._task(state, self._digits(state)))

    def _step_by_cycles(self, newton: TruncatedNewton, state: MultilevelState) -> None:
        """One Newton iteration: from the coarse levels' proposal if that does better, or from x."""
        if not (self._propose(newton, state) and self._improve(newton, state)):
            self._work.copy_from(state)
            if not self._improve(newton, state):
                raise stalled()
        state.steps += 1

    def _propose(self, newton: TruncatedNewton, state: MultilevelState) -> bool:
        """Put the coarse levels' proposal in the work point: first, and if the face drags on."""
        if state.steps < state.nest_at or state.stays:
            return False
        state.nest_at = max(_FIRST_RETRY, 2 * state.steps)
        if not (self.options.nested and newton.level.nests and self.quadratic.box.bounded):
            return False
        nested = NestedIteration(self.quadratic, newton.level, self.cg, self.gpcg.options.mu)
        move = nested.correction(state)
        if move is not None:
            self.quadratic.box.move(state.x, 1.0, move, self._work.x)
            self.quadratic.evaluate(self._work)
        return move is not None

    def _improve(self, newton: TruncatedNewton, state: MultilevelState) -> bool:
        """Iterate once from the work point, and take the result if it is lower than `state`."""
        work, counts = self._work, self.problem.counters.counts
        face, residual = newton.relax(work)
        same = self.space.all(face == state.face)
        goal = self._goal(state, self.problem.metric.dual_norm(residual), same)
        solution = newton.solve_on(face, residual, goal)
        counts["iterations with multigrid"] += solution.iterations
        self.hierarchies.observe(
            per_digit := solution.iterations / max(-math.log10(goal.rtol), 1.0)
        )
        if per_digit > _SLOW and not self.hierarchies.is_borrowed:
            self._reconsider(state, face, residual, goal, solution.iterations)
        newton.follow(work, solution)
        if not self._is_lower(work, state):
            return False
        state.swap(work)
        state.face, state.stays = face, state.stays + 1 if same else 0
        state.step_length = self.search.step_length
        counts["faces"] += not same
        return True

    def _goal(self, state: MultilevelState, size: float, same_face: bool) -> Goal:
        """A face that repeats is likely to be the last, and a restart would cost CG its memory."""
        loosest, early = self.options.cg_rtol, state.steps < _EARLY_STEPS
        # Slow cycles have made most of their gain long before the residual shows it.
        tentative = early and self.quadratic.box.bounded and not same_face
        return Goal(
            rtol=max(loosest**3 if same_face else loosest, self._needed_reduction(size)),
            max_iterations=self.options.cg_max_its,
            diminishing=loosest / 3 * tentative,
        )

    def _is_lower(self, point: Point, state: MultilevelState) -> bool:
        move = point.x - state.x
        return sum(self.space.dots((move, state.gradient), (move, point.gradient))) < 0

    def _needed_reduction(self, size: float) -> float:
        """What would end the solve, with a margin; zero once that has proved not to be enough."""
        return _MARGIN * self.sufficient_gnorm / size if size > self.sufficient_gnorm else 0.0

    def _digits(self, point: Point) -> float:
        reduction = self._needed_reduction(self.problem.gnorm(point))
        return min(-math.log10(reduction), _MOST_DIGITS) if reduction else _UNKNOWN_DIGITS

    def _task(self, state: MultilevelState, digits: float) -> LinearTask:
        faces = _FACES if self.quadratic.box.bounded else 1
        paid = self.policy.MULTIGRID if state.steps else ""
        return LinearTask(self.quadratic.matrix, digits + self.later_digits, faces, paid)

    def _reconsider(
        self, state: MultilevelState, face: Mask, residual: Vector, goal: Goal, cycles: int
    ) -> None:
        """Tell the policy of slow cycles. If GPCG's rate is not known, it has to run a race."""
        policy, work = self.policy, self.policy.CYCLE_WORK * cycles
        rate, first = work / (_RISE - math.log10(goal.rtol)), policy.MULTIGRID not in policy.rates
        if first and not self._starts_cheaply:
            goal = Goal(rtol=goal.rtol, max_iterations=int(work))
            race = self._faces[policy.CHEAP].solve_on(face, residual, goal, counted=False)
            policy.observe(policy.CHEAP, 0.0 if race.outcome is Outcome.CONVERGED else math.inf)
        policy.observe(policy.MULTIGRID, rate)
        policy.choose(attrs.evolve(self._task(state, self._digits(state)), paid=policy.MULTIGRID))

    def _smoother(self) -> Smoothing:
        self._smoothing = self._smoothing or Smoothing(self.gpcg.curvature, self.policy)
        return self._smoothing

    def _newton(self, state: MultilevelState) -> TruncatedNewton | None:
        """The iteration on the finest level; None where coarsening does not pay."""
        matrix, policy = self.quadratic.matrix, self.policy
        if policy.choice != policy.MULTIGRID or not matrix.is_sparse:
            return None
        if self._hierarchy is None:
            self._hierarchy = self.hierarchies.provide(self.quadratic, ~self.gpcg.curvature.movable)
        if (hierarchy := self._hierarchy).coarser:
            return TruncatedNewton(hierarchy, self.search, self.cg)
        policy.record_failure(policy.MULTIGRID)
        return None
