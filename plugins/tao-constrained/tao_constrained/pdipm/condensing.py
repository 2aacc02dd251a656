"""The factors of K = [[H + diag(a), Jᵀ], [J, -diag(b)]], or of a smaller matrix where that pays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from tao_constrained.kkt import KktAssembler, scaled
from tao_constrained.problem.constrained import FEW_COLUMNS, Constrained, dense
from taofw.plugin import EPSILON, Factorization, Vector

_ROWS_PER_VARIABLE, _MANY_ROWS = 3, 150  # With fewer, the whole matrix is as quick to factor.
_SOFT = 1e-4  # For rows of size 1, the elimination then keeps three quarters of the digits.
_LARGE = 1000  # With fewer rows, the normal equations save less than they cost to form.
_FILL = 10.0  # They may have so many times the entries of J, which rules out a dense column.
_ACCURATE, _REFINEMENTS = 1e-10, 4  # The tolerance on feasibility; each round gains digits.


class KktFactors:
    """Of one matrix at a time. On several ranks it is always the whole one."""

    def __init__(self, problem: Constrained, factors: Factorization) -> None:
        self._problem, self._factors, self._assembler = problem, factors, KktAssembler(problem)
        n, m, is_serial = (
            problem.space.size,
            problem.constraints.space.size,
            problem.space.ranks == 1,
        )
        self._is_tall = (
            is_serial and n <= FEW_COLUMNS and m > max(_ROWS_PER_VARIABLE * n, _MANY_ROWS)
        )
        self._is_large = is_serial and m >= _LARGE
        self.shuns_normal_equations = False
        """Set once they have been too inaccurate. The method's state holds it."""

    def factor(self, hessian: Any, jacobian: Any, primal: Vector, dual: Vector) -> int | None:
        """The number of negative eigenvalues beyond those of the rows; None if it is singular."""
        self._solve: Callable[[Vector], Vector]
        self._problem.counters.counts["factorizations"] += 1
        self._blocks = hessian, jacobian, primal, dual
        if self._is_tall and np.count_nonzero(dual < _SOFT) <= 2 * FEW_COLUMNS:
            return self._factor_without_soft_rows(*self._blocks)
        if (
            self._is_large
            and not self.shuns_normal_equations
            and self._factor_normal(*self._blocks)
        ):
            return 0
        return self._factor_whole()

    def solve(self, rhs: Vector) -> Vector:
        return self._solve(rhs)

    def _factor_whole(self) -> int | None:
        self._solve = self._factors.solve
        return self._excess(
            self._assembler.matrix(*self._blocks), self._problem.constraints.space.size
        )

    def _factor_without_soft_rows(
        self, hessian: Any, jacobian: Any, primal: Vector, dual: Vector
    ) -> int | None:
        """A row adds Jᵢᵀ Jᵢ / bᵢ to H. That loses digits for the few active rows, so those stay."""
        soft = dual >= _SOFT
        rows, kept, weights = jacobian[soft], dense(jacobian[~soft]), 1 / dual[soft]
        block = dense(rows.T @ scaled(rows, weights, np.ones(primal.size))) + np.diag(primal)
        block += 0.0 if hessian is None else dense(hessian)

        def solve(rhs: Vector) -> Vector:
            top, bottom = np.split(rhs, [primal.size])
            reduced = np.concatenate((top + rows.T @ (weights * bottom[soft]), bottom[~soft]))
            dx, of_kept = np.split(self._factors.solve(reduced), [primal.size])
            dy = np.empty_like(bottom)
            dy[soft], dy[~soft] = weights * (rows @ dx - bottom[soft]), of_kept
            return np.concatenate((dx, dy))

        self._solve = solve
        whole = np.block([[block, kept.T], [kept, -np.diag(dual[~soft])]])
        backend = self._problem.backend.resized(len(whole))
        return self._excess(backend.assemble(whole, symmetrize=True), len(kept))

    def _factor_normal(self, hessian: Any, jacobian: Any, primal: Vector, dual: Vector) -> bool:
        """J D⁻¹ Jᵀ + diag(b), if H + diag(a) is a positive diagonal D and J has no dense column."""
        if isinstance(jacobian, np.ndarray) or isinstance(hessian, np.ndarray):
            return False
        own = 0 * primal if hessian is None else hessian.diagonal()
        is_diagonal = hessian is None or np.count_nonzero(hessian.data) == np.count_nonzero(own)
        counts, diagonal = 1.0 * np.bincount(jacobian.indices), primal + own
        if not (is_diagonal and diagonal.min() > 0 and counts @ counts <= _FILL * jacobian.nnz):
            return False
        half = scaled(jacobian, np.ones(dual.size), diagonal**-0.5)
        normal = scipy.sparse.csr_array(half @ half.T + scipy.sparse.diags_array(dual))
        matrix = self._problem.backend.resized(dual.size).assemble(normal, symmetrize=False)
        if self._factors.factor(matrix, definite=True) is None:
            self.shuns_normal_equations = True
            return False
        self._diagonal, self._solve = diagonal, self._solve_normal
        return True

    def _solve_normal(self, rhs: Vector) -> Vector:
        """They square the condition, so the answer is refined, or else taken from the whole."""
        (_, jacobian, _, dual), diagonal = self._blocks, self._diagonal
        top, bottom = np.split(rhs, [diagonal.size])
        dx, dy, sizes = top / diagonal, np.zeros_like(dual), abs(jacobian)
        missed = jacobian @ dx - bottom
        for _ in range(_REFINEMENTS):
            change = self._factors.solve(missed)
            dx, dy = dx - jacobian.T @ change / diagonal, dy + change
            missed = jacobian @ dx - dual * dy - bottom
            terms = sizes @ np.abs(dx) + np.abs(dual * dy) + np.abs(bottom)
            if np.all(np.abs(missed) <= _ACCURATE * terms + EPSILON * terms.max()):
                return np.concatenate((dx, dy))
        self.shuns_normal_equations = True
        if self._factor_whole() is None:
            self._factor_normal(*self._blocks)
            return np.concatenate((dx, dy))
        return self._solve(rhs)

    def _excess(self, matrix: Any, rows: int) -> int | None:
        inertia = self._factors.factor(matrix)
        return None if inertia is None or inertia.zero else inertia.negative - rows
