"""The latest steps s and gradient changes y, as the rows of two contiguous matrices."""

import attrs
import numpy as np

from taofw._linalg.space import Vector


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
    linked: bool = True
    """Whether `inverse` has taken in the newest pair."""

    @staticmethod
    def empty(capacity: int, size: int) -> "Pairs":
        shape = (capacity, size)
        return Pairs(
            np.zeros(shape), np.zeros(shape), np.zeros(capacity), np.zeros((capacity, capacity))
        )

    def clear(self) -> None:
        self.count, self.newest, self.linked = 0, -1, True
        self.inverse.fill(0.0)

    def append(self, step: Vector, change: Vector, curvature: float) -> None:
        capacity = len(self.curvatures)
        row = self.newest = (self.newest + 1) % capacity
        self.steps[row], self.changes[row], self.curvatures[row] = step, change, curvature
        self.count, self.linked = min(self.count + 1, capacity), False

    def held(self) -> tuple[Vector, Vector, Vector, Vector]:
        """The steps, changes, curvatures and inverse, without the rows that are still empty."""
        k = self.count
        if k == len(self.curvatures):
            return self.steps, self.changes, self.curvatures, self.inverse
        return self.steps[:k], self.changes[:k], self.curvatures[:k], self.inverse[:k, :k]

    def link(self, overlaps: Vector) -> None:
        """Complete `append`, given the products of all steps with the newest change."""
        row, inverse = self.newest, self.held()[3]
        reciprocal = 1 / self.curvatures.item(row)
        # R is triangular in order of age, so its inverse loses and gains a border as R does.
        inverse[row] = 0.0
        inverse[:, row] = inverse.dot(overlaps) * -reciprocal
        inverse[row, row], self.linked = reciprocal, True

    def latest(self, number: int) -> range:
        """The rows of the `number` latest pairs; those before row 0 are negative, as in Python."""
        return range(self.newest, self.newest - min(number, self.count), -1)
