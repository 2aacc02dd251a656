"""A reduced system spread evenly over the ranks, however the free variables are."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from taofw._linalg.operator import Operator, Restriction
from taofw._linalg.petsc.space import MpiSpace
from taofw._linalg.space import Mask, Space, Vector

Cuts = NDArray[np.int64]


class Balanced(Restriction):
    """Rows keep their order and numbers; only the borders between the ranks move."""

    def __init__(
        self,
        uneven: Operator,
        free: Mask,
        full_space: Space,
        assemble: Callable[[Space, Any], Operator],
    ) -> None:
        old = uneven.space
        assert isinstance(old, MpiSpace)
        share, extra = divmod(old.size, old.ranks)
        new = old.resized(share + (old.rank < extra))
        self._comm = old.communicator.comm
        self._outgoing, self._incoming = _cuts(old, new), _cuts(new, old)
        super().__init__(assemble(new, self._move_rows(uneven.local_rows())), free, full_space)
        self.operator.is_sparse = uneven.is_sparse

    def gather(self, full: Vector) -> Vector:
        return self._move(super().gather(full), self._outgoing, self._incoming)

    def scatter(self, reduced: Vector) -> Vector:
        return super().scatter(self._move(reduced, self._incoming, self._outgoing))

    def _move_rows(self, rows: Any) -> Any:
        lengths = self._move(np.diff(rows.indptr).astype(np.int64), self._outgoing, self._incoming)
        starts = np.concatenate(([0], np.cumsum(lengths)))
        cuts = rows.indptr[self._outgoing], starts[self._incoming]
        entries = self._move(rows.data, *cuts), self._move(rows.indices.astype(np.int64), *cuts)
        return scipy.sparse.csr_array((*entries, starts), shape=(lengths.size, rows.shape[1]))

    def _move(self, values: NDArray[Any], sent: Cuts, received: Cuts) -> NDArray[Any]:
        moved = np.empty(received[-1], dtype=values.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(values), np.diff(sent)], [moved, np.diff(received)]
        )
        return moved


def _cuts(mine: MpiSpace, other: MpiSpace) -> Cuts:
    """Where the borders of `other` cut this rank's range of `mine`."""
    cuts: Cuts = np.clip(other.starts - mine.offset, 0, mine.local_size)
    return cuts
