"""The KKT matrix's factors. With few variables and many rows, most rows are eliminated first.

A row with the diagonal entry -b adds Jᵢᵀ Jᵢ / b to the Hessian. That loses digits if b is small,
as it is for the few rows that are active, so those stay.
"""

from typing import Any

import numpy as np

from tao_constrained.kkt import KktAssembler, scaled
from tao_constrained.problem.constrained import FEW_COLUMNS, Constrained, dense
from taofw.plugin import Factorization, Vector

_ROWS_PER_VARIABLE, _MANY_ROWS = 3, 150  # With fewer, the whole matrix is as quick to factor.
_SOFT = 1e-4  # For rows of size 1, the elimination then keeps three quarters of the digits.


class KktFactors:
    """Of [[H + diag(a), Jᵀ], [J, -diag(b)]], one matrix at a time."""

    def __init__(self, problem: Constrained, factors: Factorization) -> None:
        self._problem, self._factors, self._assembler = problem, factors, KktAssembler(problem)
        n, m = problem.space.size, problem.constraints.space.size
        is_tall = n <= FEW_COLUMNS and m > max(_ROWS_PER_VARIABLE * n, _MANY_ROWS)
        self._may_condense = is_tall and problem.space.ranks == 1

    def factor(self, hessian: Any, jacobian: Any, primal: Vector, dual: Vector) -> int | None:
        """The number of negative eigenvalues beyond those of the rows; None if it is singular."""
        problem, self._soft = self._problem, None
        problem.counters.counts["factorizations"] += 1
        rows, soft = problem.constraints.space.size, dual >= _SOFT
        if self._may_condense and np.count_nonzero(~soft) <= 2 * FEW_COLUMNS:
            self._soft, self._rows, self._dual = soft, jacobian[soft], dual[soft]
            weighted = scaled(self._rows, 1 / self._dual, np.ones(primal.size))
            block = dense(self._rows.T @ weighted) + np.diag(primal)
            block += 0.0 if hessian is None else dense(hessian)
            kept = dense(jacobian[~soft])
            whole, rows = np.block([[block, kept.T], [kept, -np.diag(dual[~soft])]]), len(kept)
            matrix = problem.backend.resized(len(whole)).assemble(whole, symmetrize=True)
        else:
            matrix = self._assembler.matrix(hessian, jacobian, primal, dual)
        inertia = self._factors.factor(matrix)
        return None if inertia is None or inertia.zero else inertia.negative - rows

    def solve(self, rhs: Vector) -> Vector:
        if (soft := self._soft) is None:
            return self._factors.solve(rhs)
        top, bottom = np.split(rhs, [rhs.size - soft.size])
        top = top + self._rows.T @ (bottom[soft] / self._dual)
        dx, kept = np.split(self._factors.solve(np.concatenate((top, bottom[~soft]))), [top.size])
        dy = np.empty_like(bottom)
        dy[soft], dy[~soft] = (self._rows @ dx - bottom[soft]) / self._dual, kept
        return np.concatenate((dx, dy))
