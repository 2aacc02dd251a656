"""Builds a hierarchy: chooses the kind of coarsening, and gives it up where it does not pay.

Classical coarsening keeps the variables on the interface between ranks. So its interpolation
needs no messages, and every level has the interface of the finest.
"""

import numpy as np

from taofw._linalg.multigrid import kernels
from taofw._linalg.multigrid.interface import Interface
from taofw._linalg.multigrid.kernels import MOST_ENTRIES, rows_of, with_short_indices
from taofw._linalg.multigrid.level import Level, weights
from taofw._linalg.multigrid.nodes import NO_FIELD, Nodes
from taofw._linalg.multigrid.transfers import AggregationTransfer, ClassicalTransfer, level_of
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask

# Sweeps alone solve a level this small, or one whose diagonal is this dominant in every row.
_COARSEST_SIZE = 3
_DOMINANT = 0.8
# Coarsening does not pay if the entries grow by more than these factors, from one level to the
# next or in all.
_MOST_FILL = 2.5
_MOST_TOTAL_FILL = 6.0
# Past this share of a level's variables, the interface has to be coarsened too.
_MOST_INTERFACE = 0.25
# Fill costs time only below levels with this share of the finest's entries.
_LARGE_LEVEL = 0.5
_FACTOR_UP_TO = 400  # Aggregation ends with a dense factorization of a few milliseconds.


def coarsen(operator: Operator, fixed: Mask | None) -> Level:
    """The finest of as many levels as pay. Interpolation leaves the `fixed` variables at zero."""
    space, nodes, interface = operator.space, Nodes.of(operator), Interface.of(operator)
    with space.together():
        block = with_short_indices(operator.local_block())
    if fixed is not None:
        nodes.fields[fixed] = NO_FIELD
    finest = level_of(space, block, weights(block.diagonal(), interface), interface, nodes)
    by_aggregation = nodes.need_aggregation(space.sum(block.nnz) / max(space.size, 1))
    (_add_aggregation_levels if by_aggregation else _add_classical_levels)(finest, nodes)
    return finest


def _add_classical_levels(finest: Level, nodes: Nodes) -> None:
    level, fields, interface = finest, nodes.fields, finest.interface
    room = _MOST_TOTAL_FILL * finest.block.nnz
    while _needs_coarser(level):
        fields[level.weight == 0] = NO_FIELD
        if interface and interface.operator.space.size > _MOST_INTERFACE * level.space.size:
            from taofw._linalg.multigrid.gamg import add_gamg_levels  # It needs PETSc.

            add_gamg_levels(finest, level, fields)
            break
        large = level.block.nnz > _LARGE_LEVEL * finest.block.nnz
        transfer = ClassicalTransfer(level, fields, large)
        if not transfer.build(level, min(room, _MOST_FILL * level.block.nnz, MOST_ENTRIES)):
            break
        level, fields = level.attach(transfer), transfer.nodes.fields
        room -= level.block.nnz


def _add_aggregation_levels(finest: Level, nodes: Nodes) -> None:
    level = finest
    finest.nests = nodes.modes is None and finest.space.ranks == 1
    while level is finest or level.space.size > _FACTOR_UP_TO:
        nodes.fields[level.weight == 0] = NO_FIELD
        if level.space.ranks > 1:
            from taofw._linalg.multigrid.gamg import aggregate_on_ranks  # It needs PETSc.

            if not (below := aggregate_on_ranks(level, nodes)):
                return
            level, nodes = below
        else:
            transfer = AggregationTransfer(level, nodes)
            if not transfer.build(level, min(_MOST_FILL * level.block.nnz, MOST_ENTRIES)):
                return
            level, nodes = level.attach(transfer), transfer.nodes
    level.exact = True


def _needs_coarser(level: Level) -> bool:
    weak = kernels.has_weak_diagonal(rows_of(level.block), level.weight, _DOMINANT)
    if not weak and (interface := level.interface):
        # The padding is half of the remote entries, and is in the weight.
        weak = bool(np.any(interface.padding * level.weight[interface.rows] > _DOMINANT / 4))
    return level.space.size > _COARSEST_SIZE and level.space.any(weak)
