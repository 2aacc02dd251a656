"""Any of PETSc's Krylov methods, with PETSc's preconditioner or with one of ours."""

import contextlib
import math
import weakref
from collections.abc import Iterator
from typing import Any

import attrs

from taofw._algorithms.ksp.cg import ConjugateGradients
from taofw._algorithms.petsc_limits import SCALES
from taofw._algorithms.petsc_solver import LinearSolver
from taofw._algorithms.preconditioners.petsc import PetscPreconditioner
from taofw._errors import InputError
from taofw._linalg.petsc.options import overlay
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.shell import ShellPreconditioner, SymmetricPreconditioner
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import (
    Goal,
    LinearSolverOptions,
    Outcome,
    Preconditioner,
    Solution,
)
from taofw._plugins.setup import Setup

_PETSC_RTOL, _PETSC_MAX_ITERATIONS = 1e-5, 10_000  # KSPCreate's defaults.
_TRUST_REGION_TYPES = ("stcg", "nash", "gltr")  # Those that read -ksp_cg_radius and keep to it.
_BOUNDLESS = 1e30  # A radius, in right-hand sides, that no step reaches and whose square is finite.
_LOOSEST_RTOL = 0.999  # PETSc refuses 1.


class PetscKsp(ConjugateGradients):
    """The PETSc.KSP that -ksp_type and its relatives describe."""

    _tracks_objective = False

    def __init__(self, setup: Setup, preconditioner: Preconditioner) -> None:
        super().__init__(setup, preconditioner)
        shared = preconditioner.solver if isinstance(preconditioner, PetscPreconditioner) else None
        self.solver = solver = shared or LinearSolver(setup)
        solver.take(("ksp_",))
        if solver.ksp.getType() is None:
            solver.ksp.setType(_default_type(setup))
        with solver.configured():
            solver.ksp.setFromOptions()
        self._type = solver.ksp.getType()
        if self._type in _TRUST_REGION_TYPES:
            self._fix_radius()
            self.trust_region = not setup.problem.traits.has_inner_product  # type: ignore[misc]
        if shared is None:
            me = weakref.proxy(self)  # Python cannot collect a cycle through PETSc.
            solver.ksp.getPC().setType("python")
            shell = (
                SymmetricPreconditioner if self.problem.traits.symmetric else ShellPreconditioner
            )
            solver.ksp.getPC().setPythonContext(shell(lambda r: me._precondition(r)))
        if solver.ksp.getPC().getType() != "ksp":  # Its inner solver reads -ksp_ksp_type later.
            solver.verify(("ksp_",))
        self._fixed_rtol, self._fixed_limit = map(solver.given, ("ksp_rtol", "ksp_max_it"))

    def reset(self, recycle: bool) -> None:
        now = self.solver.ksp.getType()
        self._tracks_objective = now == "cg" and _tracks_objective(self.solver.ksp)
        if now != self._type and self._type in _TRUST_REGION_TYPES:
            raise InputError(
                f"the method relies on the trust region of the KSP {self._type}, which has been "
                f"changed to {now}: set the type before the first solve, or create another solver"
            )

    def set_up(self) -> None:
        operator = self.operator
        if isinstance(self.preconditioner, PetscPreconditioner):
            self.preconditioner.prepare_for(operator, operator.preconditioning)
        else:
            super().set_up()
            self.solver.hold(operator, operator)

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        solver, space = self.solver, self.operator.space
        ksp = solver.ksp
        if space.size == 0:
            return Solution(space.zeros(), Outcome.CONVERGED, 0, 0.0, 0.0)
        bounded = self.trust_region and 0 < goal.radius < math.inf
        unit = 1.0
        if self._type in _TRUST_REGION_TYPES:
            unit = goal.radius if bounded else _BOUNDLESS * (space.norm(rhs) or 1.0)
        with solver.configured(), self._aiming_at(goal, unit):
            step = solver.system.solve(ksp.solve, rhs if unit == 1 else rhs / unit)
        step *= unit
        solver.verify()
        outcome, iterations = _outcome(ksp.getConvergedReason()), ksp.getIterationNumber()
        if outcome is Outcome.BREAKDOWN and solver.refresh_preconditioner():
            again = self.iterate(rhs, goal)
            return attrs.evolve(again, iterations=iterations + again.iterations)
        slope, square = space.dots((rhs, step), (step, step))
        if not math.isfinite(slope):
            return Solution(space.zeros(), Outcome.BREAKDOWN, iterations, 0.0, 0.0)
        if bounded:
            decrease = -ksp.getCGObjectiveValue() * unit * unit
            return Solution(step, outcome, iterations, math.sqrt(square), decrease)
        climbs = slope < 0 and ksp.getType() == "cg"
        if climbs or outcome in (Outcome.NEGATIVE_CURVATURE, Outcome.BOUNDARY):
            # Methods need the direction of negative curvature, which PETSc does not hand out.
            return super().iterate(rhs, goal)
        return Solution(step, outcome, iterations, math.sqrt(square), 0.5 * slope)

    def describe(self) -> str:
        return str(self.solver.ksp.getType())

    def _precondition(self, residual: Vector) -> Vector:
        return self.solver.system.precondition(self.preconditioner.apply, residual)

    def _fix_radius(self) -> None:
        """petsc4py cannot set the radius of each solve, so it is 1 and the system is scaled."""
        solver = self.solver
        if solver.given("ksp_cg_radius"):
            raise InputError("the method sets -ksp_cg_radius: use -tao_trust0 for its first value")
        if solver.is_on(SCALES):
            raise InputError(
                f"-{solver.prefix}{SCALES} would distort the trust region of the KSP {self._type}: "
                "leave it out, or choose another KSP"
            )
        with solver.configured(), overlay(solver.prefix, {"ksp_cg_radius": 1.0}):
            solver.ksp.setFromOptions()

    @contextlib.contextmanager
    def _aiming_at(self, goal: Goal, unit: float) -> Iterator[None]:
        """The method's goal stands in for the tolerances that the user left alone."""
        ksp = self.solver.ksp
        rtol, atol, _, limit = ksp.getTolerances()
        ksp.setTolerances(atol=atol / unit)
        ours = rtol == _PETSC_RTOL and not self._fixed_rtol
        if ours:
            ksp.setTolerances(rtol=min(goal.rtol, _LOOSEST_RTOL))
        if limit == _PETSC_MAX_ITERATIONS and not self._fixed_limit:
            ksp.setTolerances(max_it=goal.max_iterations)
        adds_test = (
            ours and goal.diminishing and self._tracks_objective and not ksp.getConvergenceTest()
        )
        if adds_test:
            ksp.addConvergenceTest(_DiminishingReturns(goal.diminishing))
        try:
            yield
        finally:
            ksp.setTolerances(rtol=rtol, atol=atol, max_it=limit)
            if adds_test:
                ksp.setConvergenceTest(None)


def _default_type(setup: Setup) -> str:
    """PETSc's counterpart of the KSP that the method would use by itself."""
    for options in setup._options.groups.values():
        if isinstance(options, LinearSolverOptions) and type(options)().ksp_type == "stcg":
            return "stcg"
    return "cg" if setup.problem.traits.symmetric else "gmres"


def _tracks_objective(ksp: Any) -> bool:
    """Whether CG knows the quadratic's value; with a single reduction it does not."""
    try:
        ksp.getCGObjectiveValue()
    except require_petsc().Error:
        return False
    return True


def _outcome(reason: int) -> Outcome:
    reasons = require_petsc().KSP.ConvergedReason
    known = {
        reasons.DIVERGED_INDEFINITE_MAT: Outcome.NEGATIVE_CURVATURE,
        reasons.CONVERGED_NEG_CURVE: Outcome.NEGATIVE_CURVATURE,
        reasons.CONVERGED_STEP_LENGTH: Outcome.BOUNDARY,
        reasons.DIVERGED_MAX_IT: Outcome.MAX_ITERATIONS,
    }
    return known.get(reason, Outcome.CONVERGED if reason > 0 else Outcome.BREAKDOWN)


class _DiminishingReturns:
    """Ends CG when an iteration lowers the quadratic by a small share of the best decrease."""

    def __init__(self, share: float) -> None:
        self._share, self._value, self._best = share, 0.0, 0.0

    def __call__(self, ksp: Any, iteration: int, residual_norm: float) -> bool:
        value = ksp.getCGObjectiveValue() if iteration else 0.0
        decrease, self._value = self._value - value, value
        self._best = max(self._best, decrease)
        return bool(decrease < self._share * self._best)
