"""The upper triangle of a symmetric matrix, in an order that has neighbours near in memory.

Scattered variables are renumbered by Cuthill and McKee's breadth-first search. It writes the new
triangle as it goes, which takes a fraction of the time of SciPy's ordering and permutation.
"""

from typing import Any, NamedTuple

import numpy as np

from taofw._linalg.kernels.compiled import kernel
from taofw._linalg.multigrid.kernels import Indices, Rows, rows_of
from taofw._linalg.space import Vector

_SAMPLED_ROWS = 50  # Enough for a majority.
_NEAR = 32  # Variables this near share a few cache lines.


class Triangle(NamedTuple):
    """Row i has the entries from `begins[i]` to `ends[i]` to the right of its diagonal."""

    begins: Indices
    ends: Indices
    columns: Indices
    values: Vector
    diagonal: Vector


class Renumbered(NamedTuple):
    """The whole matrix in its own order. The other two are empty if that has been kept."""

    rows: Rows
    order: Indices
    """The old number of each variable."""
    place: Indices
    """The inverse of `order`."""


def arrange(matrix: Any) -> tuple[Triangle, Renumbered]:
    """Of a CSR array. Unless its variables are scattered, the triangle shares its entries."""
    size, rows = matrix.shape[0], rows_of(matrix)
    kind, diagonal = rows.columns.dtype, np.zeros(size)
    if matrix.has_sorted_indices and not _is_scattered(matrix):
        upper = Triangle(np.empty(size, kind), rows.starts[1:].copy(), *rows[1:], diagonal)
        _find_begins(rows, upper)
        return upper, Renumbered(rows, np.empty(0, kind), np.empty(0, kind))
    # The pages that stay untouched take no memory.
    starts, room = np.zeros(size + 1, kind), matrix.nnz + 1
    upper = Triangle(starts[:-1], starts[1:], np.empty(room, kind), np.empty(room), diagonal)
    whole = Renumbered(rows, np.empty(size, kind), np.full(size, size, kind))
    _search(whole, upper)
    return upper, whole


def _is_scattered(matrix: Any) -> bool:
    """Whether most variables have no neighbour near them in the numbering."""
    near = far = 0
    for row in np.random.default_rng(0).integers(matrix.shape[0], size=_SAMPLED_ROWS):
        distances = np.abs(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]] - row)
        if (distances := distances[distances > 0]).size:
            near, far = (near + 1, far) if distances.min() <= _NEAR else (near, far + 1)
    return far > near


@kernel
def _find_begins(matrix: Rows, upper: Triangle) -> None:
    starts, columns, values = matrix
    for i in range(upper.diagonal.size):
        upper.begins[i] = starts[i + 1]
        for k in range(starts[i], starts[i + 1]):
            if columns[k] > i:
                upper.begins[i] = k
                break
            if columns[k] == i:
                upper.diagonal[i] = values[k]


@kernel
def _search(whole: Renumbered, upper: Triangle) -> None:
    (starts, columns, values), order, place = whole
    size, found, root, end = order.size, 0, 0, 0
    for new in range(size):
        if new == found:  # Another component begins.
            while place[root] < size:
                root += 1
            order[found], place[root] = root, found
            found += 1
        old, diagonal = order[new], 0.0
        for k in range(starts[old], starts[old + 1]):
            if place[columns[k]] == size:
                order[found], place[columns[k]] = columns[k], found
                found += 1
            column = place[columns[k]]
            upper.columns[end], upper.values[end] = column, values[k]
            end += column > new
            diagonal += values[k] * (column == new)
        upper.ends[new], upper.diagonal[new] = end, diagonal
