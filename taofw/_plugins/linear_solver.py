"""The interfaces of linear solvers (KSPs) and their preconditioners."""

import abc
import enum
import math
from typing import TYPE_CHECKING, ClassVar

import attrs

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._options.declare import Options, option
from taofw._plugins.component import Component

if TYPE_CHECKING:
    from taofw._plugins.setup import Setup

LINEAR_TIME = "linear solves"


@attrs.frozen
class LinearSolverOptions(Options):
    """Base of the options of a method that solves linear systems; redefine fields for defaults."""

    ksp_type: str = option("cg", "Linear solver: cg, petsc, or another installed KSP")
    pc_type: str = option("jacobi", "Preconditioner: none, jacobi, icc, amg, petsc, or another")


@attrs.frozen(kw_only=True, eq=False)
class Goal:
    """When a linear solve may stop."""

    rtol: float = 1e-5
    """At this share of the right-hand side's 2-norm (with a metric: preconditioned norm)."""
    max_iterations: int = 10_000
    radius: float = math.inf
    """For KSPs with `trust_region`: the longest step, in the norm of the preconditioner."""
    weights: Vector | float | None = None
    """If given, stcg bounds √(Σ weights d²) instead; gltr keeps to the preconditioner's norm."""
    diminishing: float = 0.0
    """For KSPs that can: when an iteration lowers the quadratic by this share of the best."""


class Outcome(enum.Enum):
    """How a linear solve ended."""

    CONVERGED = enum.auto()
    BOUNDARY = enum.auto()
    NEGATIVE_CURVATURE = enum.auto()
    MAX_ITERATIONS = enum.auto()
    BREAKDOWN = enum.auto()
    """A singular matrix, an indefinite preconditioner or a value that is not finite."""


@attrs.frozen(eq=False)
class Solution:
    """The answer d to A d = b, as far as the solve got; always finite."""

    step: Vector
    outcome: Outcome
    iterations: int
    norm: float = math.nan
    """Of the step, as `Goal.radius` measures it; from KSPs with `trust_region`."""
    decrease: float = math.nan
    """bᵀd - ½ dᵀAd; from KSPs with `trust_region`."""
    smallest_eigenvalue: float = math.nan
    """An estimate, if the KSP makes one."""
    flat_direction: Vector | None = None
    """The direction of zero or negative curvature that was met, if it is known."""


class Preconditioner(Component, abc.ABC):
    """An approximate inverse; symmetric positive definite, if it is to serve CG."""

    costly: ClassVar[bool] = False
    """Whether saving one application is worth an extra reduction in each iteration."""

    @abc.abstractmethod
    def prepare(self, operator: Operator) -> None:
        """Get ready for a new operator, which may be of any size."""

    @abc.abstractmethod
    def apply(self, residual: Vector) -> Vector:
        """The approximate inverse times `residual`. The caller does not write to the result."""

    def steer(self, ksp: "KSP", rhs: Vector, goal: Goal) -> Solution:
        """Run `ksp.iterate`. An override may watch it, change itself, and run it again."""
        return ksp.iterate(rhs, goal)


class KSP(Component, abc.ABC):
    """A linear solver. Methods call `prepare` and `solve`; a subclass implements `iterate`."""

    trust_region: ClassVar[bool] = False
    """Whether it honours `Goal.radius`."""
    operator: Operator
    counted = True
    """Whether the present solve's iterations are reported."""

    def __init__(self, setup: "Setup", preconditioner: Preconditioner) -> None:
        super().__init__(setup)
        self.preconditioner = preconditioner

    def prepare(self, operator: Operator) -> None:
        """Take the operator for the solves that follow."""
        with self.problem.counters.timing(LINEAR_TIME):
            self.operator = operator
            self.set_up()

    def solve(self, rhs: Vector, goal: Goal, *, counted: bool = True) -> Solution:
        """Solve operator · step = rhs from a start at zero, leaving `rhs` unchanged.

        A side calculation is not `counted` among the result's linear iterations.
        """
        self.counted = counted
        with self.problem.counters.timing(LINEAR_TIME):
            solution = self.preconditioner.steer(self, rhs, goal)
        if counted:
            self.problem.counters.counts["linear iterations"] += solution.iterations
        return solution

    def set_up(self) -> None:
        """Do the work that depends on `self.operator` alone."""
        self.preconditioner.prepare(self.operator.preconditioning)

    @abc.abstractmethod
    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        """The algorithm. Its reductions go through `self.operator.space`."""
