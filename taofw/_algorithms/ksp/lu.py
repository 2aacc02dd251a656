"""A direct solve, by the back end's LU factorization."""

import numpy as np

from taofw._algorithms.preconditioners.diagonal import Identity
from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Preconditioner, Solution
from taofw._plugins.setup import Setup


class Direct(KSP):
    """LU factorization of an assembled matrix, which need be neither symmetric nor definite."""

    def __init__(self, setup: Setup, preconditioner: Preconditioner) -> None:
        super().__init__(setup, preconditioner)
        if setup.given("tao_pc_type") and not isinstance(preconditioner, Identity):
            raise InputError(
                "the KSP lu is a direct solve and takes no preconditioner: leave out "
                "-tao_pc_type, or choose an iterative KSP such as gmres"
            )

    def set_up(self) -> None:
        self._inverse = None  # The old factors must not take up memory beside the new.
        self._inverse = self.operator.factor()

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        space = self.operator.space
        if self._inverse is not None:
            step = self._inverse(rhs)
            if space.all(np.isfinite(step)):
                return Solution(step, Outcome.CONVERGED, 1)
        return Solution(space.zeros(), Outcome.BREAKDOWN, 0)
