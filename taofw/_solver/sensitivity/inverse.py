"""What a way to solve with the reduced matrix is, and the parts that several solvers share."""

from collections.abc import Callable
from typing import NamedTuple

from taofw._linalg.operator import Apply, Operator, Restriction
from taofw._linalg.space import EPSILON, Vector
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Preconditioner
from taofw._plugins.setup import Setup
from taofw._solver.sensitivity.conditions import Linearized


class UnsolvedError(Exception):
    """A way has failed. If that `is_final`, the matrix is at fault, and no other would help."""

    def __init__(self, evidence: str, *, is_final: bool = False) -> None:
        super().__init__(evidence)
        self.is_final = is_final


class Inverse(NamedTuple):
    solve: Callable[[Vector, bool, bool], Vector]
    """Of a right-hand side, whether to transpose, and whether a rough solution will do."""
    tolerance: float = EPSILON
    roughness: float = EPSILON
    is_multigrid: bool = False
    """Then it needs no trial on a diagonally dominant matrix."""


class Effort(NamedTuple):
    """CG ends by the size of its last step, in the energy norm, which has no units."""

    tolerance: float
    roughness: float
    iterations: int
    margin: float
    """That step over the error that it leaves."""

    def goal(self, rough: bool) -> Goal:
        share = self.margin * (self.roughness if rough else self.tolerance)
        return Goal(rtol=EPSILON, diminishing=share**2, max_iterations=self.iterations)


# Multigrid and old factors gain about a digit in a step. If they do not, their iterations run out.
KEPT = Effort(tolerance=1e-8, roughness=0.03, iterations=30, margin=10.0)
STRONG = Effort(tolerance=1e-9, roughness=0.03, iterations=1000, margin=0.1)
WEAK = Effort(tolerance=1e-9, roughness=1e-3, iterations=50_000, margin=1e-3)


class _Given(Preconditioner):
    """One that is ready."""

    def __init__(self, setup: Setup, apply: Apply) -> None:
        super().__init__(setup)
        self._apply = apply

    def prepare(self, operator: Operator) -> None:
        pass

    def apply(self, residual: Vector) -> Vector:
        return self._apply(residual)


def prepared_cg(setup: Setup, matrix: Operator, preconditioner: Apply) -> KSP:
    cg = setup.ksp("cg", _Given(setup, preconditioner))
    cg.prepare(matrix)
    return cg


def iterate(ksp: KSP, rhs: Vector, goal: Goal) -> Vector:
    solution = ksp.iterate(rhs, goal)
    if solution.outcome is Outcome.NEGATIVE_CURVATURE:
        raise UnsolvedError("it has a direction without positive curvature")
    if solution.outcome is Outcome.MAX_ITERATIONS:
        raise UnsolvedError(f"{solution.iterations} iterations do not solve it")
    if solution.outcome is not Outcome.CONVERGED:
        raise UnsolvedError("its linear solver breaks down")
    return solution.step


def factored(setup: Setup, conditions: Linearized, face: Restriction) -> Inverse:
    """At a minimum, each active constraint gives one negative eigenvalue, and nothing else."""
    active = conditions.space.count(face.free[conditions.variables :])
    factorization = setup.factorization()
    inertia = factorization.factor(face.operator, definite=not active)
    if inertia is None or inertia.zero or inertia.negative != active:
        raise UnsolvedError("it has a pivot that is zero or of the wrong sign", is_final=True)
    return Inverse(lambda rhs, *_: face.scatter(factorization.solve(face.gather(rhs))))
