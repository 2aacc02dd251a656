"""Ruge-Stüben coarsening by pyamg.

pyamg's compiled routines are called directly: its Python wrappers copy the matrix several
times, which triples the time. Direct interpolation is used because, unlike pyamg's classical
one, it reproduces constants also where a matrix has positive couplings.
"""

from typing import Any

import numpy as np
import scipy.sparse
from pyamg import amg_core

from taofw._linalg.kernels.compiled import kernel
from taofw._linalg.multigrid.kernels import Indices, Rows, rows_of

_STRONG = 0.25  # The default strength threshold of pyamg's Ruge-Stüben solver.
# Weights under this share of their row's largest add fill to the coarse matrix and little else.
# From 0.5 on, the iterations grow.
_NEGLIGIBLE = 0.4


def ruge_stuben(matrix: Any, pinned: Indices | None) -> tuple[Indices, Any]:
    """The variables to keep, among them the `pinned` ones, and the interpolation from them."""
    size = matrix.shape[0]
    whole = (matrix.indptr, matrix.indices, matrix.data)
    starts, columns, values = (np.empty_like(part) for part in whole)
    amg_core.classical_strength_of_connection_min(size, _STRONG, *whole, starts, columns, values)
    strong = scipy.sparse.csr_array((values, columns, starts), shape=matrix.shape)
    strong.eliminate_zeros()
    graph = (strong.indptr, strong.indices)

    flags = np.ones(strong.nnz, dtype=bool)
    reverse = scipy.sparse.csr_array((flags, *graph[::-1]), shape=matrix.shape).tocsc()
    bias, split = np.zeros(size, dtype=np.int32), np.empty(size, dtype=np.int32)
    amg_core.rs_cf_splitting(size, *graph, reverse.indptr, reverse.indices, bias, split)
    if pinned is not None:
        split[pinned] = 1
    kept = np.flatnonzero(split)

    starts = np.empty(size + 1, dtype=np.int32)
    amg_core.rs_direct_interpolation_pass1(size, *graph, split, starts)
    columns, values = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(
        size, *whole, *graph, strong.data, split, starts, columns, values
    )
    return kept, scipy.sparse.csr_array((values, columns, starts), shape=(size, kept.size))


def thin_out(interpolation: Any) -> None:
    """Drop the small weights, in place; constants are interpolated as before."""
    _zero_small_weights(rows_of(interpolation), _NEGLIGIBLE)
    interpolation.eliminate_zeros()


@kernel
def _zero_small_weights(interpolation: Rows, share: float) -> None:
    """The others, which have the same sign, grow so that each row keeps its sum."""
    starts, _, values = interpolation
    for i in range(starts.size - 1):
        largest, kept, dropped = 0.0, 0.0, 0.0
        for k in range(starts[i], starts[i + 1]):
            largest = max(largest, abs(values[k]))
        for k in range(starts[i], starts[i + 1]):
            if abs(values[k]) < share * largest:
                dropped += values[k]
                values[k] = 0.0
            kept += values[k]
        if dropped != 0.0:
            for k in range(starts[i], starts[i + 1]):
                values[k] *= 1.0 + dropped / kept
