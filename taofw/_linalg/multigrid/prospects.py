"""What a sample of the rows tells of a hierarchy before it is built."""

import math
from typing import Any

import numpy as np

from taofw._linalg.multigrid.nodes import LONG_ROWS, Nodes
from taofw._linalg.operator import Operator
from taofw._linalg.space import Space

_SAMPLED_ROWS, _SAMPLED_NEIGHBOURHOODS = 200, 12  # Enough for a majority, and for a mean.
_BALANCED = 0.1  # Of the diagonal: a row with a smaller sum does little to a constant.
_PLANAR_GROWTH = 2.7  # A plane mesh has this many times more variables within two steps than one.
_AGGREGATION_EXPENSE = 3.0  # Its coarse levels are small whatever the mesh.
_NARROW = 16
_MOST_EXPENSE = 20.0  # Coarsening is given up before it costs more.


def coarsening_expense(matrix: Operator) -> float:
    """Relative to that of a plane mesh; infinite if the hierarchy would be of no use.

    The faster neighbourhoods grow, the more the coarse matrices fill in. The fourth power fits
    the times of meshes in two and three dimensions.
    """
    space, rows = matrix.space, matrix.local_rows()
    sample = _sample(space)
    whole = matrix.origin[0] if matrix.origin else matrix
    given = whole.near_null_space is not None or whole.block_size > 1
    if not (given or _constants_are_smooth(space, rows, sample)):
        return math.inf
    row_length = space.sum(rows.nnz) / space.size
    if (given or row_length > LONG_ROWS) and Nodes.of(matrix).need_aggregation(row_length):
        return _AGGREGATION_EXPENSE
    near = far = 0
    for row in sample[:_SAMPLED_NEIGHBOURHOODS]:
        neighbours = rows.indices[rows.indptr[row] : rows.indptr[row + 1]] - space.offset
        own = neighbours[(neighbours >= 0) & (neighbours < space.local_size)]
        near, far = near + neighbours.size, far + np.unique(rows[own].indices).size
    near, far = space.sum_each((near, far))
    return float(np.clip((far / max(near, 1) / _PLANAR_GROWTH) ** 4, 1.0, _MOST_EXPENSE))


def looks_banded(matrix: Operator) -> bool:
    """Whether the entries lie so near the diagonal that a factor costs less than a hierarchy."""
    space, rows = matrix.space, matrix.local_rows()
    sample = _sample(space)
    part = rows[sample].tocoo()
    return space.all(np.abs(part.col - sample[part.row] - space.offset) <= _NARROW)


def _sample(space: Space) -> Any:
    """This rank's share of some random rows."""
    sample = np.random.default_rng(0).integers(space.size, size=_SAMPLED_ROWS) - space.offset
    return sample[(sample >= 0) & (sample < space.local_size)]


def _constants_are_smooth(space: Space, rows: Any, sample: Any) -> bool:
    """Interpolation assumes it. Rows with a dominant diagonal, which sweeps solve, do not count."""
    part = rows[sample].tocoo()
    on_diagonal = part.col == sample[part.row] + space.offset
    total, size, diagonal = (
        np.bincount(part.row, terms, sample.size)
        for terms in (part.data, np.abs(part.data), part.data * on_diagonal)
    )
    counts = size > (2 - _BALANCED) * diagonal
    return 2 * space.count(counts & (np.abs(total) < _BALANCED * diagonal)) >= space.count(counts)
