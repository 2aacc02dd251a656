"""A proof that a matrix is positive definite, for the price of a product.

A diagonally dominant matrix is regular if a chain of entries leads from each row to one that is
strictly dominant. That covers diffusion on a grid, and spares it a linear solve.
"""

import numpy as np

from taofw._linalg.space import Mask
from taofw._solver.sensitivity.conditions import Linearized

_ROUNDING = 1e-13  # Of the sum of a row.
_FIRM = 1e-7  # A link or a surplus under this share of the diagonal may leave too few digits.


def is_definite_by_dominance(conditions: Linearized, free: Mask) -> bool:
    """For the rows and columns of the `free` variables."""
    matrix, space = conditions.matrix, conditions.space
    diagonal = matrix.diagonal()
    if diagonal is None or not (matrix.is_sparse and conditions.system.minimizes):
        return False
    rows, weakest_link = matrix.local_rows(), space.min(conditions.magnitudes.least)
    if not space.all(diagonal > 0) or weakest_link <= _FIRM * space.max(diagonal):
        return False
    surplus = 2 - conditions.magnitudes.multiply(np.ones_like(diagonal)) / diagonal
    # A chain of links to ever earlier rows must end: at a strict row, or at a held variable, which
    # makes its neighbours strict.
    has_earlier = rows.indices[rows.indptr[:-1]] < np.arange(space.local_size) + space.offset
    return space.all(~free | (surplus > _FIRM) | (has_earlier & (surplus > -_ROUNDING)))
