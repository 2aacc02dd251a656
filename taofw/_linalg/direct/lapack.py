"""Dense Cholesky and Bunch-Kaufman factorizations, by LAPACK."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from taofw._linalg.direct.cost import Cost, dense_cost
from taofw._linalg.direct.solver import DirectSolver, Pivots
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector

_BLOCK = 64  # LAPACK's usual block size; with less workspace it works column by column.


class Lapack(DirectSolver):
    name = "LAPACK"
    takes_dense = True

    def cost(self, matrix: Operator) -> Cost:
        return dense_cost(matrix.space.size)

    def _decompose(self, rows: Any, definite: bool) -> Iterator[Pivots]:
        self._factors: Any = None
        self._swaps: Any = None
        columns = rows.T if rows.flags.c_contiguous else rows
        if definite or (rows.diagonal() > 0).all():
            self._factors, failed = lapack.dpotrf(columns, lower=1, clean=0)
            if not failed:
                yield Pivots.of(self._factors.diagonal() ** 2)
            if definite or not failed:
                return
        self._factors, self._swaps, _ = lapack.dsytrf(columns, lower=1, lwork=_BLOCK * len(rows))
        # Both rows of a 2 × 2 pivot are marked by a negative number.
        pairs = np.flatnonzero(self._swaps < 0)[::2]
        diagonal = self._factors.diagonal()
        yield Pivots.of(_block_eigenvalues(diagonal, pairs, self._factors[pairs + 1, pairs]))

    def _substitute(self, rhs: Vector) -> Vector:
        if self._swaps is None:
            return np.asarray(lapack.dpotrs(self._factors, rhs, lower=1)[0])
        return np.asarray(lapack.dsytrs(self._factors, self._swaps, rhs, lower=1)[0])


def _block_eigenvalues(diagonal: Vector, pairs: Any, couplings: Vector) -> Vector:
    """Of a diagonal matrix with symmetric 2 × 2 blocks, which begin at the rows `pairs`."""
    values, first, second = diagonal.copy(), diagonal[pairs], diagonal[pairs + 1]
    mean = (first + second) / 2
    values[pairs] = larger = mean + np.copysign(np.hypot(first - mean, couplings), mean)
    values[pairs + 1] = (first * second - couplings**2) / larger
    return values
