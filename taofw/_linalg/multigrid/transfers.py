"""The ways to a coarser level that each rank can build alone.

A new face changes a coarse matrix only near the variables that entered or left it, and only those
rows are recomputed, in place.
"""

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from taofw._linalg.multigrid import kernels
from taofw._linalg.multigrid.aggregation import Aggregates, damping, within_fields
from taofw._linalg.multigrid.coarsening import ruge_stuben, thin_out
from taofw._linalg.multigrid.galerkin import accumulator, galerkin_rows
from taofw._linalg.multigrid.interface import Interface
from taofw._linalg.multigrid.kernels import Indices, Rows, rows_of
from taofw._linalg.multigrid.level import Level, Transfer, padding, weights
from taofw._linalg.multigrid.nodes import NO_FIELD, Nodes
from taofw._linalg.multigrid.triples import TripleLevel
from taofw._linalg.space import Space, Vector

_MOST_KEPT = 0.8  # Coarsening does not pay if it keeps a larger share of the variables.


def level_of(
    space: Space, block: Any, weight: Vector, interface: Interface | None, nodes: Nodes
) -> Level:
    if interface is None and nodes.are_triples:
        return TripleLevel(space, block, weight)
    return Level(space, block, weight, interface)


class LocalTransfer(Transfer):
    """By an interpolation that needs no messages. `nodes` are those of the coarse level."""

    def __init__(self, interpolation: Any, nodes: Nodes, interface: Interface | None) -> None:
        self.nodes, self._interface = nodes, interface
        self._interpolation, self._restriction = interpolation, interpolation.T.tocsr()
        self._padding = padding(interpolation.shape[1], interface)

    def build(self, fine: Level, most_entries: float) -> bool:
        """Make the coarse level, if it pays."""
        size = self._padding.size
        space = fine.space.resized(size)
        if not 0 < space.size <= _MOST_KEPT * fine.space.size:
            return False
        # Pages that the product does not reach take no memory, and are given back below.
        columns, values = np.empty(int(most_entries), np.uint32), np.empty(int(most_entries))
        starts, weight = np.zeros(size + 1, np.uint32), np.empty(size)
        coarse = Rows(starts, columns, values)
        if not space.all(self._multiply(fine, np.arange(size), coarse, weight, find_pattern=True)):
            return False
        columns.resize(starts[-1], refcheck=False)
        values.resize(starts[-1], refcheck=False)
        parts = (values, columns.view(np.int32), starts.view(np.int32))
        block = scipy.sparse.csr_array(parts, shape=(size, size))
        self.coarse = level_of(space, block, weight, self._interface, self.nodes)
        self._cut_interface(fine)
        return True

    def add_interpolated(self, weight: Vector, coarse: Vector, fine: Vector) -> None:
        kernels.add_product(rows_of(self._interpolation), weight, coarse, fine)

    def accumulate(self, weight: Vector, fine: Vector) -> Vector:
        coarse = self.coarse.space.zeros()
        kernels.add_transposed_product(rows_of(self._interpolation), weight, fine, coarse)
        return coarse

    def project(self, fine: Level, changed: Indices) -> Indices:
        stale = np.flatnonzero(kernels.columns_in(self._interpolation, changed))
        if stale.size:
            coarse = self.coarse
            self._multiply(fine, stale, rows_of(coarse.block), coarse.weight, find_pattern=False)
        self._cut_interface(fine)
        return stale

    def _multiply(
        self, fine: Level, rows: Indices, coarse: Rows, weight: Vector, *, find_pattern: bool
    ) -> bool:
        left, middle, right = map(rows_of, (self._restriction, fine.block, self._interpolation))
        factors = (left, middle, fine.face_weight, right)
        scratch = (accumulator(fine.weight.size), accumulator(weight.size))
        return galerkin_rows(*factors, rows, coarse, self._padding, weight, find_pattern, scratch)

    def _cut_interface(self, fine: Level) -> None:
        if fine.interface and self._interface:
            self._interface.passable = fine.interface.passable * (
                fine.face_weight[fine.interface.rows] != 0
            )


class ClassicalTransfer(LocalTransfer):
    """The coarse variables are some of the fine ones, among them all on the interface."""

    def __init__(self, fine: Level, fields: Indices, large: bool) -> None:
        interface = fine.interface
        block = within_fields(fine.block, fields) if fields.any() else fine.block
        self._kept, interpolation = ruge_stuben(block, interface.rows if interface else None)
        del block
        if large:
            thin_out(interpolation)
        if interface:
            interface = attrs.evolve(interface, rows=self._kept.searchsorted(interface.rows))
        super().__init__(interpolation, Nodes(fields[self._kept]), interface)

    def sample(self, fine: Vector) -> Vector:
        return fine[self._kept]


class AggregationTransfer(LocalTransfer):
    """On one process. The coarse variables stand for aggregates of nodes."""

    def __init__(self, fine: Level, nodes: Nodes) -> None:
        block = within_fields(fine.block, nodes.fields) if nodes.modes is None else fine.block
        aggregates = Aggregates.of(fine.block, nodes)
        weight = weights(block.diagonal(), None) * (nodes.fields != NO_FIELD)
        interpolation, self._members = aggregates.tentative, aggregates.tentative.tocsc()
        for factor in damping(fine.space, block.__matmul__, weight, nodes):
            step = block @ interpolation
            step.data *= np.repeat(factor * weight, np.diff(step.indptr))
            interpolation = interpolation - step
        super().__init__(interpolation, aggregates.coarse, None)

    def sample(self, fine: Vector) -> Vector:
        """The value of least size in each aggregate: of distances to a bound, the tightest."""
        values, starts = fine[self._members.indices], self._members.indptr[:-1]
        least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        return np.where(np.abs(least) < np.abs(most), least, most)
