"""The iteration, and what it does when the program may have no solution.

It follows the central path of the user's program. If that fails, two programs that always have a
solution tell why: one finds the least violation, and the other the steepest ray.
"""

import enum
import math

import attrs
import numpy as np

from tao_constrained.certificates import UNCERTIFIED, conflict, has_ray
from tao_constrained.kkt import KktAssembler
from tao_constrained.problem.constrained import Constrained, as_constrained
from tao_constrained.problem.precision import SINGLE
from tao_constrained.qpip.convexity import is_convex, require_minimum
from tao_constrained.qpip.data import least_violation, relaxed, steepest_ray, users_program
from tao_constrained.qpip.divergence import suggests_conflict, suggests_ray
from tao_constrained.qpip.equilibration import Units, equilibrate
from tao_constrained.qpip.newton import NewtonSystem
from tao_constrained.qpip.path import ACCURATE, ROUNDING, Path, advance, begin_path
from tao_constrained.qpip.program import Program
from tao_constrained.scaling import Scales
from tao_constrained.traits import ConstrainedTraits
from taofw import InputError, Reason
from taofw.plugin import EPSILON, Method, Needs, Point, Problem, Setup, State, Stop, Vector

# From the limits, in turn. A first iterate too near costs far more than one too far.
_DISTANCES = (1e2, 1e5, 1e8)
_NEAR = 1e-5  # The largest error with which a path that ends may still have solved the program.
_PATIENCE = 2  # Idle iterations of an accurate path. More would let it drift with the rounding.
_LONG_SUM = 1e3  # Times the rounding of a row: what an ill-conditioned system leaves in it.
_STIFFNESS = 1e12  # Leaves the steepest ray a violation that refinement can remove.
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
        if isinstance(problem.traits, ConstrainedTraits) and problem.traits.matrix_free:
            return f"{name} needs the entries of the matrices, but one is matrix-free: use tao_almm"
        return None

    def start(self, problem: Problem) -> QpipState:
        self._problem = as_constrained(problem)
        if not self._problem.objective.quadratic().matrix.has_entries:
            raise InputError("tao_qpip needs the entries of A, but it is matrix-free: use tao_gpcg")
        self._assembler, self._is_posed = KktAssembler(self._problem), False
        given, rows = self._problem.objective.application.matrix, self._problem.constraints
        is_single = getattr(given, "dtype", None) == np.float32
        self._precision = SINGLE if is_single else max(rows.space.max(rows.data_epsilon), EPSILON)
        # Data that miss being consistent by less than this share of themselves are taken to be.
        self._accuracy = max(ACCURATE, 8 * self._precision)
        return QpipState.at(problem.start, origin=problem.start.x.copy())

    def is_accurate(self, state: QpipState) -> bool:
        """Only an iterate near the end of the path to a solution is worth a look."""
        if state.path is None or state.goal is not Goal.SOLUTION:
            return False
        self._pose(state)
        return state.path.error <= self._accuracy and not self._diverges(state, state.path)

    def confirm(self, state: QpipState) -> None:
        """A start that is stationary has not been checked for convexity by any step."""
        if state.path is not None:
            return
        self._pose(state)
        if not is_convex(self._system):
            program, x = self._system.program, state.x / self._units[: state.x.size]
            gaps = program.gaps_at(program.values(x * program.moves))
            require_minimum(self._system, np.where(gaps <= _NEAR, 1 / ACCURATE, EPSILON**2))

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
        if path.idle >= _PATIENCE and self.is_accurate(state):
            raise _stalled()
        # The first path may have ended early because the data are inconsistent by rounding.
        diverges, enough = self._diverges(state, path), _NEAR if state.attempt else ACCURATE
        if not diverges and self._advance(state, path):
            if not state.is_convex and path.error <= _NEAR:
                require_minimum(self._system, path.iterate.z / path.iterate.gaps)
        elif not diverges and path.error <= enough and self._is_consistent(state):
            raise _stalled()
        elif state.attempt:
            self._try_again(state)
        else:
            self._set_out(state, Goal.FEASIBILITY if self._system.program.rows else Goal.RAY)

    def _diverges(self, state: QpipState, path: Path) -> bool:
        """Without a solution, the steps tend to a proof of that."""
        if state.attempt or path.direction is None:
            return False
        program, step = self._system.program, path.direction
        return suggests_conflict(program, step.y, path.size) or suggests_ray(
            program, step.x, self._precision
        )

    def _towards_feasibility(self, state: QpipState, path: Path) -> None:
        violations = self._violations(state)
        is_feasible = self._is_consistent(state) and self._problem.is_nearly_feasible(state)
        if not (is_feasible and self.space.max(np.abs(violations)) <= ROUNDING * path.size):
            if path.error <= ROUNDING and self._finds_conflict(state, path):
                return self._minimize_violation(state, path)
            if self._advance(state, path):
                return None
            if self._finds_conflict(state, path):
                return self._minimize_violation(state, path)
        if is_feasible:
            state.relaxation = violations
            return self._set_out(state, Goal.RAY)
        return self._try_again(state)

    def _finds_conflict(self, state: QpipState, path: Path) -> bool:
        n = state.x.size
        scales = Scales(self._units[:n], self._units[n:], self._unit_of_f)
        state.conflict = conflict(self._problem, state, path.iterate.y / scales.rows, scales)
        return bool(state.conflict)

    def _minimize_violation(self, state: QpipState, path: Path) -> None:
        units, weights = self._units[state.x.size :], np.abs(path.iterate.y)
        ratios = self.space.max(units * (weights > _NEAR * self.space.max(weights))) / units
        state.softness = np.clip(ratios**2, 1 / _SOFTNESS_RANGE, _SOFTNESS_RANGE)
        if self.space.any(state.softness != 1):
            return self._set_out(state, Goal.LEAST_VIOLATION)
        state.goal = Goal.LEAST_VIOLATION
        return self.step(state)

    def _violations(self, state: QpipState) -> Vector:
        problem = self._problem
        return problem.constraints.excess(problem.values(state)) / self._units[state.x.size :]

    def _is_consistent(self, state: QpipState) -> bool:
        """By the size of the data. The class goes by that of x, which may have drifted far."""
        problem, units = self._problem, self._units[state.x.size :]
        allowed = self._accuracy * (units + np.abs(problem.values(state)))
        allowed += _LONG_SUM * problem.value_errors(state)
        return self.space.all(np.abs(self._violations(state)) <= allowed / units)

    def _towards_ray(self, state: QpipState, path: Path) -> None:
        """The state stays at its feasible point meanwhile."""
        while path.error > ACCURATE**2 and not path.has_ended and advance(self._system, path):
            pass
        units = self._units[: state.x.size]
        if not has_ray(self._problem, state, path.iterate.x * units, units):
            return self._try_again(state)
        raise Stop(
            Reason.DIVERGED_UNBOUNDED,
            "f falls without end along a feasible ray: add a bound, or check the linear term",
        )

    def _try_again(self, state: QpipState) -> None:
        state.attempt += 1
        if state.attempt == len(_DISTANCES):
            is_feasible = state.relaxation is not None or not self._system.program.rows
            raise _stalled() if is_feasible else Stop(Reason.DIVERGED_STALLED, UNCERTIFIED)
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
            # The test takes a variable's scale from its moves, and a projection might make none.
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
        if state.goal is Goal.RAY:
            stiffness = _STIFFNESS * math.sqrt(EPSILON / self._precision)
            data = steepest_ray(data, stiffness, self.space.offset)
        elif state.goal is not Goal.SOLUTION:
            data = least_violation(
                data, data.softness + 1 if state.softness is None else state.softness
            )
        program = Program(problem, assembler, data)
        precision = self._precision if state.goal is Goal.SOLUTION else 0.0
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
        "the residuals have stopped falling: the tolerance may be below what rounding allows, the "
        "constraints nearly dependent, or f unbounded below",
    )
