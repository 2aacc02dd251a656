"""The coarse matrix Pᵀ D A D P, any rows of which can be recomputed for a new face D.

SciPy's product cannot do that, and it drops entries that cancel, which a later face needs.
One loop computes a row both at first and later, so its bits depend on the present face alone.
"""

from typing import NamedTuple

import numpy as np

from taofw._linalg.kernels.compiled import kernel
from taofw._linalg.multigrid.kernels import Indices, Rows
from taofw._linalg.space import Vector

CANCELLED = 1e-10
"""A diagonal entry that cancels to this share of its terms belongs to a null vector."""


class Accumulator(NamedTuple):
    """One sparse row in the making: its dense values, who wrote each last, and its columns."""

    values: Vector
    stamps: Indices
    columns: Indices


def accumulator(size: int) -> Accumulator:
    """Made outside the kernel: NumPy's zeros take memory only where touched, and numba's all."""
    return Accumulator(np.zeros(size), np.zeros(size, np.uint32), np.empty(size + 1, np.uint32))


@kernel
def galerkin_rows(
    restriction: Rows,
    matrix: Rows,
    weight: Vector,
    interpolation: Rows,
    rows: Indices,
    coarse: Rows,
    padding: Vector,
    coarse_weight: Vector,
    find_pattern: bool,
    scratch: tuple[Accumulator, Accumulator],
) -> bool:
    """Write `rows` of the coarse matrix and their weights; D is where `weight` is not zero.

    With `find_pattern`, `rows` are all rows and their columns are written too. Returns False
    if those do not fit into `coarse`.
    """
    half, half_seen, half_list = scratch[0]  # a row of Pᵀ D A
    full, full_seen, full_list = scratch[1]  # its product with D P
    for row in rows:
        stamp = row + 1
        half_count, full_count, terms = 0, 0, 0.0
        for entry in range(restriction.starts[row], restriction.starts[row + 1]):
            i, factor = restriction.columns[entry], restriction.values[entry]
            if weight[i] != 0.0:
                terms += factor * factor / weight[i]
                for k in range(matrix.starts[i], matrix.starts[i + 1]):
                    j = matrix.columns[k]
                    half_list[half_count] = j
                    half_count += half_seen[j] != stamp
                    half_seen[j] = stamp
                    half[j] += factor * matrix.values[k]
        for place in range(half_count):
            j = half_list[place]
            factor, half[j] = half[j], 0.0
            if weight[j] != 0.0:
                for k in range(interpolation.starts[j], interpolation.starts[j + 1]):
                    column = interpolation.columns[k]
                    full_list[full_count] = column
                    full_count += full_seen[column] != stamp
                    full_seen[column] = stamp
                    full[column] += factor * interpolation.values[k]

        takes_part = full[row] > CANCELLED * terms
        coarse_weight[row] = 1.0 / (full[row] + padding[row]) if takes_part else 0.0
        start = coarse.starts[row]
        if find_pattern:
            if start + full_count > coarse.columns.size:
                return False
            coarse.starts[row + 1] = start + full_count
            for place in range(full_count):
                coarse.columns[start + place] = full_list[place]
        for k in range(start, coarse.starts[row + 1]):
            coarse.values[k], full[coarse.columns[k]] = full[coarse.columns[k]], 0.0
    return True
