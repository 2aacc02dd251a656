"""What a factorization will cost, for the price of a few dozen products with the matrix.

A fill-reducing ordering can take longer than a whole iterative solve, so none is made. The levels
of a breadth-first search separate the graph, and nested dissection spends most of its work on
its largest separators (George 1973). That overrates graphs that are nearly trees.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # It loads its subpackages when they are first used.
from numpy.typing import NDArray

from taofw._linalg.operator import Operator

# For a square or cube with a separator of w variables; fitted to minimum fill orderings.
_FLOPS_PER_CUBE, _ENTRIES_PER_SQUARE = 10.0, 5.0
_DENSE_ROW = 10.0  # Times √n: such rows are eliminated last, as in AMD.


class Cost(NamedTuple):
    """The price of a factorization. A solve takes 4 flops for each entry."""

    flops: float
    entries: float
    """Of the triangular factor."""


def dense_cost(size: int) -> Cost:
    return Cost(size**3 / 3, size * (size + 1) / 2)


def sparse_cost(matrix: Operator) -> Cost:
    """On several ranks, each judges its own block, and the blocks are taken to form a square."""
    space, block = matrix.space, matrix.local_block()
    flops, entries = space.sum_each(_dissection_cost(block)).tolist()
    most = dense_cost(space.size)
    return Cost(min(flops * math.sqrt(space.ranks), most.flops), min(entries, most.entries))


def _dissection_cost(rows: Any) -> Cost:
    size, stored = rows.shape[0], rows.nnz
    ordinary = np.diff(rows.indptr) <= _DENSE_ROW * math.sqrt(size)
    if not ordinary.any():
        return dense_cost(size)
    border = size - int(ordinary.sum())
    widths = _level_widths(rows[ordinary][:, ordinary] if border else rows)
    widest = float(widths.max())
    # A long body is a row of cubes, each as long as the search takes to fill the cross-section.
    length = 1 + int(np.argmax(widths >= 0.9 * widest))
    cubes = max(1.0, size / (widest * length))
    entries = _ENTRIES_PER_SQUARE * cubes * widest**2 + stored / 2 * math.log2(widest)
    entries += border * size
    return Cost(_FLOPS_PER_CUBE * cubes * widest**3 + entries**2 / size, entries)


def _level_widths(rows: Any) -> NDArray[np.int64]:
    """Of a search through the largest component, from a variable on its rim."""
    graph, size = scipy.sparse.csgraph, rows.shape[0]
    order = graph.breadth_first_order(rows, size // 2, return_predecessors=False)
    if 2 * order.size < size:
        labels = graph.connected_components(rows, directed=False)[1]
        inside = np.argmax(labels == np.bincount(labels).argmax())
        order = graph.breadth_first_order(rows, inside, return_predecessors=False)
    order, parents = graph.breadth_first_order(rows, order[-1])
    position = np.empty(size, dtype=np.intp)
    position[order] = np.arange(order.size)
    ancestors = np.concatenate(([0], position[parents[order[1:]]]))
    depths = np.minimum(np.arange(order.size), 1)
    while ancestors[-1]:  # Each pass doubles the reach, and the last variable is the deepest.
        depths += depths[ancestors]
        ancestors = ancestors[ancestors]
    return np.bincount(depths)
