"""Sparse LDLᵀ without pivoting, by SciPy's SuperLU, which keeps no analysis.

SuperLU has no symmetric pivoting. So the diagonal of an indefinite matrix is moved away from
zero, and refinement removes that change. Where it converges, the inertia is the matrix's own.
Where it does not, LAPACK takes over if the matrix fits in memory.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from taofw._linalg.direct.lapack import Lapack
from taofw._linalg.direct.solver import DirectSolver, Pivots
from taofw._linalg.numpy.operator import UNPIVOTED
from taofw._linalg.operator import Apply
from taofw._linalg.space import EPSILON, Vector

_LEAST_PIVOT = EPSILON**0.5  # Balances the change against the growth of the factors.
_PROBES, _CONTRACTION = 3, 0.01  # At that rate, five refinements reach working precision.
_DENSE_FIRST = 500  # Up to here, the safety of pivoting costs only milliseconds.
_DENSE_UP_TO = 5_000  # A dense matrix of this size takes 200 MB.


class SuperLu(DirectSolver):
    name = "SuperLU"

    def _decompose(self, rows: Any, definite: bool) -> Iterator[Pivots]:
        if (rows.diagonal() > 0).all():
            pivots = self._eliminate(rows)
            if definite or (pivots.smallest and not pivots.negative):
                yield pivots
                return
        if rows.shape[0] > _DENSE_FIRST and (shifted := self._eliminate_shifted(rows)):
            yield shifted
        elif rows.shape[0] <= _DENSE_UP_TO:
            dense = Lapack()
            self._inverse: Apply = dense._substitute
            yield from dense._decompose(rows.toarray(), definite)

    def _substitute(self, rhs: Vector) -> Vector:
        return self._inverse(rhs)

    def _eliminate(self, rows: Any) -> Pivots:
        self._inverse = np.copy
        try:
            factors = scipy.sparse.linalg.splu(rows.tocsc(), **UNPIVOTED)
        except RuntimeError:
            return Pivots(0, 0.0)
        self._inverse = factors.solve
        symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return Pivots.of(factors.U.diagonal()) if symmetric else Pivots(0, 0.0)

    def _eliminate_shifted(self, rows: Any) -> Pivots | None:
        diagonal = rows.diagonal()
        small = np.abs(diagonal) < _LEAST_PIVOT
        shift = small * np.where(diagonal > 0, _LEAST_PIVOT, -_LEAST_PIVOT)
        pivots = self._eliminate(rows + scipy.sparse.diags_array(shift))
        return pivots if pivots.negative and self._refinement_converges(rows) else None

    def _refinement_converges(self, rows: Any) -> bool:
        """Whether it shrinks an error quickly, once that has turned into the slowest direction."""
        error = self._space.noise()
        for _ in range(_PROBES):
            error /= np.abs(error).max() or 1.0
            error -= self._inverse(rows @ error)
        return bool(np.abs(error).max() < _CONTRACTION)
