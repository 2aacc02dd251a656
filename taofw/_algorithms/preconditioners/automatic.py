"""A preconditioner that suits each matrix."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import Preconditioner
from taofw._plugins.setup import Setup

_FACTOR_UP_TO = 300  # A dense factorization of this size takes about a millisecond.
# Below this, loading the multigrid kernels costs more than they save.
_MULTIGRID_FROM = 5_000


class Automatic(Preconditioner):
    """Cholesky for a small or dense matrix, multigrid for a large sparse one, else Jacobi.

    For a matrix-free operator, the inner product is the best guess at its diagonal.
    """

    costly = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._jacobi = setup.preconditioner("jacobi")
        self._multigrid = setup.preconditioner("amg")
        self._apply: Callable[[Vector], Vector] = self._jacobi.apply
        self._choice = ""

    def prepare(self, operator: Operator) -> None:
        if operator.is_sparse and self.space.size >= _MULTIGRID_FROM:
            self._use(self._multigrid, operator, "multigrid")
        elif not operator.has_entries and operator.diagonal() is None:
            self._apply, self._choice = self.problem.metric.riesz, "the inner product"
        elif not self._factor(operator):
            self._use(self._jacobi, operator, "Jacobi")

    def apply(self, residual: Vector) -> Vector:
        return self._apply(residual)

    def describe(self) -> str:
        return self._choice and f"last used {self._choice}"

    def _use(self, preconditioner: Preconditioner, operator: Operator, name: str) -> None:
        preconditioner.prepare(operator)
        self._apply, self._choice = preconditioner.apply, name

    def _factor(self, operator: Operator) -> bool:
        """Use the Cholesky factor, if that is affordable and there is one."""
        large = operator.is_sparse and operator.space.size > _FACTOR_UP_TO
        if large or not operator.has_entries or self.space.ranks > 1:
            return False
        try:
            factor = scipy.linalg.cho_factor(operator.local_block().toarray(), check_finite=False)
        except np.linalg.LinAlgError:
            return False
        self._apply = lambda residual: scipy.linalg.cho_solve(factor, residual, check_finite=False)
        self._choice = "Cholesky"
        return True
