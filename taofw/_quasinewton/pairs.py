"""The latest steps s and gradient changes y, as the rows of two contiguous matrices."""

from collections.abc import Iterator

import attrs
import numpy as np

from taofw._linalg.space import Vector

_BLOCK = 8192


@attrs.define(eq=False)
class Pairs:
    """A ring: a new pair overwrites the oldest, and no row ever moves."""

    steps: Vector
    changes: Vector
    curvatures: Vector
    """sᵀy of each pair."""
    inverse: Vector
    """R⁻¹, where R holds sᵢᵀyⱼ if pair i is no younger than pair j, and else zero."""
    count: int = 0
    newest: int = -1

    @staticmethod
    def empty(capacity: int, size: int) -> "Pairs":
        shape = (capacity, size)
        return Pairs(
            np.zeros(shape), np.zeros(shape), np.zeros(capacity), np.zeros((capacity, capacity))
        )

    def clear(self) -> None:
        self.count, self.newest = 0, -1
        self.inverse.fill(0.0)

    def append(self, step: Vector, change: Vector, curvature: float, overlaps: Vector) -> None:
        """Add a pair. `overlaps` holds the products of the stored steps with `change`."""
        capacity, count, inverse = len(self.curvatures), self.count, self.inverse
        row = self.newest = (self.newest + 1) % capacity
        self.steps[row], self.changes[row], self.curvatures[row] = step, change, curvature
        # R is triangular in order of age, so its inverse loses and gains a border as R does.
        inverse[row] = 0.0
        inverse[:count, row] = inverse[:count, :count].dot(overlaps) / -curvature
        inverse[row, row] = 1 / curvature
        self.count = min(count + 1, capacity)

    def latest(self, number: int) -> list[slice]:
        """The rows of the `number` latest pairs, or of all if there are fewer."""
        if number >= self.count:
            return [slice(self.count)]
        end = self.newest + 1
        if number <= end:
            return [slice(end - number, end)]
        return [slice(end), slice(self.count + end - number, self.count)]


def blocks(size: int) -> Iterator[slice]:
    """Pieces of a vector so short that a chain of NumPy operations on them stays in the cache."""
    for first in range(0, size, _BLOCK):
        yield slice(first, first + _BLOCK)
