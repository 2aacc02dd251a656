"""The space of vectors that are spread over several ranks."""

import contextlib
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from taofw._errors import InputError
from taofw._linalg.petsc.communicator import Communicator
from taofw._linalg.space import Space, Vector

T = TypeVar("T")

_MOST_DISAGREEMENT = 1e-6  # Above the rounding of a sum in single precision, taken in any order.


class MpiSpace(Space):
    """Each rank holds a contiguous range of entries, which may be empty."""

    def __init__(self, communicator: Communicator, local_size: int) -> None:
        self.communicator = communicator
        self.rank, self.ranks = communicator.comm.rank, communicator.comm.size
        sizes = np.empty(self.ranks, dtype=np.int64)
        communicator.comm.Allgather(np.array([local_size], dtype=np.int64), sizes)
        communicator.messages += 1
        self.starts = np.concatenate(([0], np.cumsum(sizes)))
        """Where each rank's range begins, and then the size."""
        self.local_size, self.size = local_size, int(self.starts[-1])
        self.offset = int(self.starts[self.rank])
        self._largest_common = 0.0

    @property
    def reductions(self) -> int:  # type: ignore[override]
        """All messages on the communicator, also votes and those of spaces resized from this."""
        return self.communicator.messages

    def sum_each(self, values: Sequence[float] | Vector) -> Vector:
        local = np.asarray(values, dtype=np.float64)
        return self._reduce(local.ravel(), MPI.SUM).reshape(local.shape)

    def max_each(self, values: Sequence[float] | Vector) -> Vector:
        local = np.asarray(values, dtype=np.float64)
        # MPI's maximum of NaN depends on the order, and so may differ between ranks.
        both = self._reduce(np.concatenate((local, np.isnan(local)), axis=None), MPI.MAX)
        largest, undefined = both.reshape(2, *local.shape)
        return np.where(undefined, math.nan, largest)

    def gather(self, value: T) -> list[T]:
        self.communicator.messages += 1
        values: list[T] = self.communicator.comm.allgather(value)
        return values

    def resized(self, local_size: int) -> "MpiSpace":
        return MpiSpace(self.communicator, local_size)

    def together(self) -> contextlib.AbstractContextManager[None]:
        return self.communicator

    def common(self, value: float) -> float:
        highest, negated = self.max_each((value, -value)).tolist()
        lowest = -negated
        if not math.isfinite(highest) or not math.isfinite(lowest):
            return float(lowest if math.isfinite(highest) else highest)
        self._largest_common = max(self._largest_common, highest, negated)
        if highest - lowest > _MOST_DISAGREEMENT * self._largest_common:
            raise InputError(
                f"the objective is {lowest:.8g} on one rank and {highest:.8g} on another: it must "
                "return the global value on every rank, for instance by comm.allreduce"
            )
        return float(highest)

    def _reduce(self, local: Vector, operation: MPI.Op) -> Vector:
        communicator = self.communicator
        message = np.empty(local.size + 1)
        message[:-1] = local
        message[-1] = communicator.channel.interrupted
        communicator.comm.Allreduce(MPI.IN_PLACE, message, operation)
        communicator.messages += 1
        if message[-1]:
            communicator.interrupt()
        return message[:-1]
