"""A direct solve, by the chosen factorization if the matrix is symmetric, and else by LU."""

import numpy as np

from taofw._algorithms.preconditioners.diagonal import Identity
from taofw._errors import InputError
from taofw._linalg.operator import Apply
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Preconditioner, Solution
from taofw._plugins.setup import Setup

_SYMMETRIC = 1e-14  # Up to this asymmetry, one triangle is the matrix to working precision.


class Direct(KSP):
    """Factorization of an assembled matrix, which need be neither symmetric nor definite."""

    def __init__(self, setup: Setup, preconditioner: Preconditioner) -> None:
        super().__init__(setup, preconditioner)
        if setup.given("tao_pc_type") and not isinstance(preconditioner, Identity):
            raise InputError(
                "the KSP lu is a direct solve and takes no preconditioner: leave out "
                "-tao_pc_type, or choose an iterative KSP such as gmres"
            )
        self._factorization = setup.factorization()

    def set_up(self) -> None:
        operator = self.operator
        self._inverse: Apply | None = None  # Old factors must not take up memory beside the new.
        symmetric = operator.has_entries and operator.asymmetry() <= _SYMMETRIC
        inertia = self._factorization.factor(operator) if symmetric else None
        if inertia is None:
            self._inverse = operator.factor()
        elif not inertia.zero:
            self._inverse = self._factorization.solve

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        space = self.operator.space
        if self._inverse is not None:
            step = self._inverse(rhs)
            if space.all(np.isfinite(step)):
                return Solution(step, Outcome.CONVERGED, 1)
        return Solution(space.zeros(), Outcome.BREAKDOWN, 0)
