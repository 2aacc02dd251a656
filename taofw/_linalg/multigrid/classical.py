"""The levels that each rank can build alone, which on one process are all of them.

Variables on the interface between ranks are always kept. So interpolation needs no messages, and
every level has the interface of the finest. A new face changes a coarse matrix only near the
variables that entered or left it, and only those rows are recomputed, in place.
"""

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._linalg.multigrid import kernels
from taofw._linalg.multigrid.coarsening import NO_FIELD, find_fields, ruge_stuben, thin_out
from taofw._linalg.multigrid.galerkin import accumulator, galerkin_rows
from taofw._linalg.multigrid.interface import Interface
from taofw._linalg.multigrid.kernels import Indices, Rows, rows_of
from taofw._linalg.multigrid.level import Level, Transfer, padding, weights
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Vector

# Sweeps alone solve a level this small, or one whose diagonal is this dominant in every row.
_COARSEST_SIZE = 3
_DOMINANT = 0.8
# Coarsening does not pay if it keeps a larger share of the variables, or if the entries grow
# by more than these factors, from one level to the next or in all.
_MOST_KEPT = 0.8
_MOST_FILL = 2.5
_MOST_TOTAL_FILL = 6.0
# Past this share of a level's variables, the interface has to be coarsened too.
_MOST_INTERFACE = 0.25
_MOST_ENTRIES = 2**31 - 1  # pyamg takes 32-bit indices.
# Fill costs time only below levels with this share of the finest's entries.
_LARGE_LEVEL = 0.5


def coarsen(operator: Operator, fixed: Mask | None) -> Level:
    """The finest of as many levels as pay. Interpolation leaves the `fixed` variables at zero."""
    space, fields, interface = operator.space, find_fields(operator), Interface.of(operator)
    with space.together():
        block = _with_short_indices(operator.local_block())
    if fixed is not None:
        fields[fixed] = NO_FIELD
    level = finest = Level(space, block, weights(block.diagonal(), interface), interface)
    room = _MOST_TOTAL_FILL * block.nnz
    while _needs_coarser(level):
        fields[level.weight == 0] = NO_FIELD
        if interface and interface.operator.space.size > _MOST_INTERFACE * level.space.size:
            from taofw._linalg.multigrid.gamg import add_gamg_levels  # It needs PETSc.

            add_gamg_levels(finest, level, fields)
            break
        transfer = _ClassicalTransfer(level, fields, level.block.nnz > _LARGE_LEVEL * block.nnz)
        if not transfer.build(level, min(room, _MOST_FILL * level.block.nnz, _MOST_ENTRIES)):
            break
        level, fields = level.attach(transfer), fields[transfer.kept]
        room -= level.block.nnz
    return finest


def _needs_coarser(level: Level) -> bool:
    weak = kernels.has_weak_diagonal(rows_of(level.block), level.weight, _DOMINANT)
    if not weak and (interface := level.interface):
        # The padding is half of the remote entries, and is in the weight.
        weak = bool(np.any(interface.padding * level.weight[interface.rows] > _DOMINANT / 4))
    return level.space.size > _COARSEST_SIZE and level.space.any(weak)


class _ClassicalTransfer(Transfer):
    """The coarse variables are the fine ones that are `kept`."""

    def __init__(self, fine: Level, fields: Indices, large: bool) -> None:
        pinned = fine.interface.rows if fine.interface else None
        self.kept, self._interpolation = ruge_stuben(fine.block, fields, pinned)
        if large:
            thin_out(self._interpolation)
        self._restriction = self._interpolation.T.tocsr()
        interface = fine.interface
        self._interface = interface and attrs.evolve(
            interface, rows=self.kept.searchsorted(interface.rows)
        )
        self._padding = padding(self.kept.size, self._interface)

    def build(self, fine: Level, most_entries: float) -> bool:
        """Make the coarse level, if it pays."""
        size = self.kept.size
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
        self.coarse = Level(space, block, weight, self._interface)
        self._cut_interface(fine)
        return True

    def add_interpolated(self, weight: Vector, coarse: Vector, fine: Vector) -> None:
        kernels.add_product(rows_of(self._interpolation), weight, coarse, fine)

    def accumulate(self, weight: Vector, fine: Vector) -> Vector:
        coarse = self.coarse.space.zeros()
        kernels.add_transposed_product(rows_of(self._interpolation), weight, fine, coarse)
        return coarse

    def sample(self, fine: Vector) -> Vector:
        return fine[self.kept]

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


def _with_short_indices(block: Any) -> Any:
    """pyamg takes only contiguous arrays and 32-bit indices."""
    if block.nnz > _MOST_ENTRIES:
        raise InputError(
            f"multigrid takes at most {_MOST_ENTRIES} matrix entries on one process, not "
            f"{block.nnz}: use more ranks, or tao_gpcg with another preconditioner"
        )
    columns, starts = (np.ascontiguousarray(a, np.int32) for a in (block.indices, block.indptr))
    values = np.ascontiguousarray(block.data)
    return scipy.sparse.csr_array((values, columns, starts), shape=block.shape)
