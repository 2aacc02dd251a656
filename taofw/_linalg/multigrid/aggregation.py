"""Smoothed aggregation (Vaněk, Mandel and Brezina 1996), for systems of PDEs.

Neighbouring nodes form aggregates, by pyamg. A coarse variable is one vector of the near null
space on one aggregate, and Jacobi steps smooth it. Where that space is only a constant in each
field, the rotations of elasticity are missing. A second step then makes up for most of them, since
it lets the coarse variables reproduce linear functions more closely.
"""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse
from pyamg import amg_core

from taofw._linalg.kernels.compiled import kernel
from taofw._linalg.multigrid.kernels import Indices, Rows, rows_of
from taofw._linalg.multigrid.nodes import NO_FIELD, Nodes
from taofw._linalg.operator import Apply
from taofw._linalg.space import Space, Vector

_STRONG = 0.2  # Of a node's largest coupling. Smoothing adds many slighter ones to coarse levels.
_DEPENDENT = 1e-10  # A mode that keeps this share of its square on an aggregate adds nothing there.
_POWER_STEPS, _POWER_MARGIN = 8, 1.1  # That many steps come within a tenth of the eigenvalue.


@attrs.frozen(eq=False)
class Aggregates:
    """The interpolation before smoothing, and what is known of its coarse variables."""

    tentative: Any
    coarse: Nodes

    @staticmethod
    def of(block: Any, nodes: Nodes) -> "Aggregates":
        """`block` has this rank's rows and columns."""
        members = _aggregate(block, nodes)
        rows = np.flatnonzero(members >= 0)
        members = members[rows]
        if nodes.modes is None:
            return _constants(rows, members, nodes.fields)
        return _fitted(rows, members, nodes.modes)


def damping(space: Space, multiply: Apply, weight: Vector, nodes: Nodes) -> list[float]:
    """The factors of the Jacobi steps: those of Chebyshev's polynomial that minimize the energy."""
    v, largest = space.noise(), 1.0
    for _ in range(_POWER_STEPS):
        v = weight * multiply(v / (space.norm(v) or 1.0))
        largest = _POWER_MARGIN * space.norm(v) or 1.0
    steps = 2 if nodes.modes is None else 1
    return [math.sin(math.pi * k / (2 * steps + 1)) ** -2 / largest for k in range(1, steps + 1)]


def within_fields(matrix: Any, fields: Indices) -> Any:
    """A copy of a CSR array with only the entries that couple variables of one field."""
    parts = [np.empty_like(part) for part in (matrix.data, matrix.indices, matrix.indptr)]
    result = scipy.sparse.csr_array(matrix.shape)
    result.data, result.indices, result.indptr = parts
    _copy_within(rows_of(matrix), fields, rows_of(result))
    result.prune()
    return result


@kernel
def _copy_within(matrix: Rows, fields: Indices, result: Rows) -> None:
    starts, columns, values = matrix
    end = result.starts[0] = 0
    for i in range(fields.size):
        if fields[i] != NO_FIELD:
            for k in range(starts[i], starts[i + 1]):
                result.columns[end], result.values[end] = columns[k], values[k]
                end += (fields[columns[k]] == fields[i]) & (values[k] != 0.0)
        result.starts[i + 1] = end


def _aggregate(block: Any, nodes: Nodes) -> Indices:
    """The aggregate of each variable; -1 for one without a field or a neighbour."""
    size, takes_part = block.shape[0], nodes.fields != NO_FIELD
    if not size:
        return np.empty(0, np.int32)
    numbers = np.arange(size) if nodes.numbers is None else nodes.numbers
    numbers = np.unique(numbers, return_inverse=True)[1].astype(np.int32)
    count, diagonal = int(numbers.max()) + 1, block.diagonal()
    # Scaled to a unit diagonal, the couplings of all fields and materials are comparable.
    scale = np.where(takes_part & (diagonal > 0), diagonal, np.inf) ** -0.5
    order = np.argsort(numbers, kind="stable").astype(np.int32)
    whole = (
        np.zeros(count + 1, np.int32),
        np.empty(block.nnz + 1, np.int32),
        np.empty(block.nnz + 1),
    )
    _join_nodes(rows_of(block), scale, numbers.view(np.uint32), order, Rows(*whole))
    starts, columns, values = (np.empty_like(part) for part in whole)
    amg_core.classical_strength_of_connection_abs(count, _STRONG, *whole, starts, columns, values)
    members, roots = np.empty(count, np.int32), np.empty(count, np.int32)
    amg_core.standard_aggregation(count, starts, columns, members, roots)
    return np.where(takes_part, members[numbers], -1)


@kernel
def _join_nodes(matrix: Rows, scale: Vector, nodes: Indices, order: Indices, graph: Rows) -> None:
    """Add up the scaled sizes of the entries between each two nodes; `order` is by node."""
    sums, end = np.zeros(graph.starts.size), 0
    for turn, i in enumerate(order):
        for k in range(matrix.starts[i], matrix.starts[i + 1]):
            j = matrix.columns[k]
            size, graph.columns[end] = abs(matrix.values[k]) * scale[i] * scale[j], nodes[j]
            end += (sums[nodes[j]] == 0) & (size > 0)
            sums[nodes[j]] += size if size > 0 else 0.0
        if turn + 1 == order.size or nodes[order[turn + 1]] != nodes[i]:
            graph.starts[nodes[i] + 1] = end
            for k in range(graph.starts[nodes[i]], end):
                graph.values[k], sums[graph.columns[k]] = sums[graph.columns[k]], 0.0


def _constants(rows: Indices, members: Indices, fields: Indices) -> Aggregates:
    count = int(fields.max(initial=0)) + 1
    pairs, columns = np.unique(members * count + fields[rows], return_inverse=True)
    tentative = _matrix(np.ones(rows.size), rows, columns, (fields.size, pairs.size))
    return Aggregates(tentative, Nodes((pairs % count).astype(np.int8), pairs // count))


def _fitted(rows: Indices, members: Indices, modes: Vector) -> Aggregates:
    """An orthonormal basis of the modes on each aggregate, by Gram and Schmidt."""
    basis, width = np.array(modes[rows].T), modes.shape[1]
    factor = np.zeros((int(members.max(initial=-1)) + 1, width, width))

    def sums(terms: Vector) -> Vector:
        return np.asarray(np.bincount(members, terms, len(factor)), dtype=np.float64)

    for k, column in enumerate(basis):
        before = sums(column * column)
        for j in range(k):
            factor[:, j, k] = sums(basis[j] * column)
            column -= factor[members, j, k] * basis[j]
        after = sums(column * column)
        factor[:, k, k] = np.sqrt(after) * (after > _DEPENDENT * before)
        column /= np.where(factor[:, k, k] > 0, factor[:, k, k], np.inf)[members]
    kept = factor.diagonal(axis1=1, axis2=2) > 0
    places = (np.cumsum(kept).reshape(kept.shape) - 1)[members]
    present, numbers = basis.T != 0, np.nonzero(kept)[0]
    rows = np.broadcast_to(rows[:, None], present.shape)[present]
    tentative = _matrix(basis.T[present], rows, places[present], (len(modes), numbers.size))
    return Aggregates(tentative, Nodes(np.zeros(numbers.size, np.int8), numbers, factor[kept]))


def _matrix(values: Vector, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
    return scipy.sparse.csr_array((values, (rows.astype("i4"), columns.astype("i4"))), shape=shape)
