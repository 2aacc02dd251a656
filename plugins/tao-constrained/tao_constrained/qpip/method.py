"""The iteration, and what it does when the program may have no solution.

It follows the central path of the user's program. If that fails, two programs that always have a
solution tell why: one finds the least violation, and the other the steepest ray.
"""

import enum
import math

import attrs
import numpy as np

from tao_constrained.kkt import KktAssembler
from tao_constrained.problem.constrained import Constrained, as_constrained
from tao_constrained.qpip.certificates import Certificates
from tao_constrained.qpip.convexity import is_convex, require_minimum
from tao_constrained.qpip.data import least_violation, relaxed, steepest_ray, users_program
from tao_constrained.qpip.equilibration import Units, equilibrate
from tao_constrained.qpip.newton import NewtonSystem
from tao_constrained.qpip.path import ACCURATE, ROUNDING, Path, advance, begin_path
from tao_constrained.qpip.program import Program
from taofw import InputError, Reason
from taofw.plugin import Method, Needs, Point, Problem, Setup, State, Stop, Vector

# From the limits, in turn. A first iterate too near costs far more than one too far.
_DISTANCES = (1e2, 1e5, 1e8)
_NEAR = 1e-5  # The largest error with which a path that ends may still have solved the program.
_LONG_SUM = 1e3  # Times the rounding of a row: what an ill-conditioned system leaves in it.
_SOFTNESS_RANGE = 1e6  # A wider one would leave the lightest rows too few digits.


class Goal(enum.Enum):
    SOLUTION = enum.auto()
    FEASIBILITY = enum.auto()
    """The least violation in the method's units, so that the verdict is free of the user's."""
    LEAST_VIOLATION = enum.auto()
    """In the user's units, once it is known that no point is feasible."""
    RAY = enum.auto()


@attrs.define(eq=False, kw_only=True)
class QpipState(State):
    origin: Vector
    units: Units | None = None
    is_convex: bool = True
    """False if P is indefinite, but by no more than rounded data explain."""
    goal: Goal = Goal.SOLUTION
    path: Path | None = None
    attempt: int = 0
    """Later ones know that a point is feasible, and that there is no ray."""
    relaxation: Vector | None = None
    """The violations, within rounding, of that point. The limits yield by as much."""
    softness: Vector | None = None
    conflict: str = ""


class Qpip(Method[QpipState]):
    """Regularized predictor-corrector method for convex quadratic and linear programs."""

    solves = ("constrained-quadratic", "quadratic")
    needs = Needs.HESSIAN
    interior = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.factorization = setup.factorization()

    @staticmethod
    def objection(problem: Constrained, name: str) -> str | None:
        if not problem.constraints.is_linear:
            return f"{name} takes only constraints that are a LinearConstraint: use tao_pdipm"
        if getattr(problem.traits, "matrix_free", False):
            return f"{name} needs the entries of the matrices, but one is matrix-free: use tao_almm"
        return None

    def start(self, problem: Problem) -> QpipState:
        self._problem = as_constrained(problem)
        if not self._problem.objective.quadratic().matrix.has_entries:
            raise InputError("tao_qpip needs the entries of A, but it is matrix-free: use tao_gpcg")
        self._assembler, self._is_posed = KktAssembler(self._problem), False
        return QpipState.at(problem.start, origin=problem.start.x.copy())

    def is_accurate(self, state: QpipState) -> bool:
        """The class tests each entry by itself, but the duality gap sums them all."""
        return self._is_within(state, 0.0)

    def is_nearly_accurate(self, state: QpipState) -> bool:
        return self._is_within(state, _NEAR)

    def confirm(self, state: QpipState) -> None:
        if state.path is None:  # The start meets a tolerance of the user's.
            self._pose(state)
            is_convex(self._system)

    def step(self, state: QpipState) -> None:
        self._pose(state)
        if (path := state.path) is None:
            state.is_convex = is_convex(self._system)
            self._set_out(state, Goal.SOLUTION)
        elif state.goal is Goal.SOLUTION:
            self._towards_solution(state, path)
        elif state.goal is Goal.FEASIBILITY:
            self._towards_feasibility(state, path)
        elif state.goal is Goal.RAY:
            self._towards_ray(state, path)
        elif path.error <= ROUNDING or not self._advance(state, path):
            raise Stop(Reason.DIVERGED_INFEASIBLE, state.conflict)

    def _towards_solution(self, state: QpipState, path: Path) -> None:
        if path.idle >= 2 and self.is_accurate(state) and self._problem.is_nearly_solved(state):
            raise _stalled()
        if not self._is_doomed(state, path) and self._advance(state, path):
            if not state.is_convex and path.error <= _NEAR:
                require_minimum(self._system, path.iterate)
        elif self.is_nearly_accurate(state) and self._problem.is_nearly_solved(state):
            raise _stalled()
        elif state.attempt:
            self._try_again(state)
        else:
            self._set_out(state, Goal.FEASIBILITY if self._system.program.rows else Goal.RAY)

    def _is_doomed(self, state: QpipState, path: Path) -> bool:
        """Without a solution, the steps tend to a proof of that."""
        if state.attempt or path.direction is None:
            return False
        conflict = self._proofs.conflict(path.direction.y, path.size)
        return conflict is not None or self._proofs.is_ray(path.direction.x, roughly=True)

    def _towards_feasibility(self, state: QpipState, path: Path) -> None:
        weights = self._proofs.conflict(path.iterate.y, path.size, settled=True)
        if weights is not None and path.error <= _NEAR:
            return self._give_up(state, weights)
        violations = self._violations(state)
        is_over = self.space.max(np.abs(violations)) <= ROUNDING * path.size
        if not is_over and self._advance(state, path):
            return None
        if self._is_consistent(state) and self._problem.is_nearly_feasible(state):
            state.relaxation = violations
            return self._set_out(state, Goal.RAY)
        return self._try_again(state)

    def _give_up(self, state: QpipState, weights: Vector) -> None:
        names, n = self._proofs.names(weights), self.space.local_size
        state.conflict = f"no point meets all constraints; in conflict: {names}"
        ratios = self.space.max(self._units[n:] * (weights[n:] != 0)) / self._units[n:]
        state.softness = np.clip(ratios**2, 1 / _SOFTNESS_RANGE, _SOFTNESS_RANGE)
        if self.space.any(state.softness != 1):
            return self._set_out(state, Goal.LEAST_VIOLATION)
        state.goal = Goal.LEAST_VIOLATION
        return self.step(state)

    def _is_within(self, state: QpipState, error: float) -> bool:
        if state.path is None or state.goal is not Goal.SOLUTION:
            return False  # The start may be a saddle.
        self._pose(state)
        is_near = state.path.error <= max(error, self._proofs.accuracy)
        return is_near and self._is_consistent(state)

    def _violations(self, state: QpipState) -> Vector:
        problem = self._problem
        return problem.constraints.excess(problem.values(state)) / self._units[state.x.size :]

    def _is_consistent(self, state: QpipState) -> bool:
        """By the size of the data. The class goes by that of x, which may have drifted far."""
        problem, units = self._problem, self._units[state.x.size :]
        allowed = self._proofs.accuracy * (units + np.abs(problem.values(state)))
        allowed += _LONG_SUM * problem.value_errors(state)
        return self.space.all(np.abs(self._violations(state)) <= allowed / units)

    def _towards_ray(self, state: QpipState, path: Path) -> None:
        """The state stays at its feasible point meanwhile."""
        while not self._proofs.is_ray(path.iterate.x):
            if path.error <= ACCURATE**2 or path.has_ended or not advance(self._system, path):
                return self._try_again(state)
        raise Stop(
            Reason.DIVERGED_UNBOUNDED,
            "f falls without end along a feasible ray: add a bound, or check the linear term",
        )

    def _try_again(self, state: QpipState) -> None:
        state.attempt += 1
        if state.attempt == len(_DISTANCES):
            raise _stalled()
        self._set_out(state, Goal.SOLUTION)

    def _set_out(self, state: QpipState, goal: Goal) -> None:
        """Take the first iterate of a new path."""
        state.goal, self._is_posed = goal, goal is state.goal
        self._pose(state)
        program, n = self._system.program, self.space.local_size
        origin = state.origin / self._units[:n] * (program.moves & (goal is not Goal.RAY))
        state.path = begin_path(self._system, origin, _DISTANCES[state.attempt])
        if state.path is None:
            raise _stalled()
        if goal is not Goal.RAY:
            # The test takes a variable's scale from its travel, and a projection might never move.
            margin = np.minimum(1.0, (program.upper - program.lower)[:n] / 4)
            lower, upper = program.lower[:n] + margin, program.upper[:n] - margin
            self._report(state, state.path, np.clip(state.path.iterate.x, lower, upper), 1.0)

    def _advance(self, state: QpipState, path: Path) -> bool:
        """One iteration; False if the path leads no further."""
        if path.has_ended or not (step := advance(self._system, path)):
            return False
        self._report(state, path, path.iterate.x, step)
        return True

    def _pose(self, state: QpipState) -> None:
        """Build the program of the state's goal, also after a checkpoint."""
        if self._is_posed:
            return
        problem, assembler, self._is_posed = self._problem, self._assembler, True
        units = state.units = state.units or equilibrate(problem, assembler, state)
        self._units, self._unit_of_f, data = (
            units.values,
            units.f,
            users_program(problem, units, state),
        )
        if state.relaxation is not None:
            data = relaxed(data, state.relaxation)
        program = Program(problem, assembler, data)
        self._proofs = Certificates(program, problem)
        if state.goal is Goal.RAY:
            data = steepest_ray(data, self._proofs.stiffness, self.space.offset)
        elif state.goal is not Goal.SOLUTION:
            data = least_violation(
                data, data.softness + 1 if state.softness is None else state.softness
            )
        if state.goal is not Goal.SOLUTION:
            program = Program(problem, assembler, data)
        precision = self._proofs.precision if state.goal is Goal.SOLUTION else 0.0
        self._system = NewtonSystem(program, self.factorization, problem.counters.counts, precision)

    def _report(self, state: QpipState, path: Path, x: Vector, step: float) -> None:
        """Make the projection of `x` the iterate, in the user's units."""
        problem, n = self._problem, x.size
        x = (x + self._system.program.fixed) * self._units[:n]
        problem.evaluate(point := Point(problem.box.project(x), self.space.empty()))
        weight = self._unit_of_f * (state.goal is Goal.SOLUTION)
        problem.set_multipliers(point, weight * path.iterate.y / self._units[n:])
        state.swap(point)
        state.step_length, state.gap = step, weight * path.gap if weight else math.inf


def _stalled() -> Stop:
    return Stop(
        Reason.DIVERGED_STALLED,
        "the residuals have stopped falling: the tolerance may be below what rounding allows, or "
        "the constraints nearly dependent",
    )
