"""Cholesky factorization of a matrix whose entries lie near the diagonal, by LAPACK."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from taofw._linalg.direct.solver import DirectSolver, Pivots
from taofw._linalg.space import Vector


def bandwidth(rows: Any) -> int:
    """How far to the right of the diagonal a CSR array has entries."""
    filled = np.flatnonzero(np.diff(rows.indptr))
    return int(np.max(np.maximum.reduceat(rows.indices, rows.indptr[filled]) - filled, initial=0))


class Band(DirectSolver):
    """Only for `definite` matrices."""

    name = "LAPACK's band Cholesky"

    def _decompose(self, rows: Any, definite: bool) -> Iterator[Pivots]:
        assert definite
        row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        upper = rows.indices >= row_of
        row_of = row_of[upper]
        distances = rows.indices[upper] - row_of
        band = np.zeros((rows.shape[0], distances.max() + 1))
        band[row_of, distances] = rows.data[upper]
        self._factors, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=True)
        if not failed:
            yield Pivots.of(self._factors[0] ** 2)

    def _substitute(self, rhs: Vector) -> Vector:
        return np.asarray(lapack.dpbtrs(self._factors, rhs, lower=1)[0])
