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

    def store_as(self, precision: type[np.floating]) -> None:
        """Keep the steps and changes in that precision from now on."""
        for name in ("steps", "changes"):
            old = getattr(self, name)
            if old.dtype != precision:
                setattr(self, name, np.zeros(old.shape, precision))
                getattr(self, name)[: self.count] = old[: self.count]

    def clear(self) -> None:
        self.count, self.newest, self.linked = 0, -1, True
        self.inverse.fill(0.0)

    @property
    def next_row(self) -> int:
        """Where the next pair goes: an empty row, or the oldest pair's."""
        return (self.newest + 1) % len(self.curvatures)

    def append(self, curvature: float) -> None:
        """Take in the pair that has been written to the next row."""
        self.newest = self.next_row
        self.curvatures[self.newest] = curvature
        self.count, self.linked = min(self.count + 1, len(self.curvatures)), False

    def blank_next_row(self) -> None:
        """Make it a pair of zeros, which has no effect."""
        row = self.next_row
        self.steps[row] = self.changes[row] = self.curvatures[row] = 0.0
        self.inverse[row] = self.inverse[:, row] = 0.0

    def held(self, padded: bool) -> tuple[Vector, Vector, Vector, Vector]:
        """The steps, changes, curvatures and inverse; unless `padded`, only the rows in use.

        The other rows have no effect, since `inverse` is zero there.
        """
        k = self.count
        if padded or k == len(self.curvatures):
            return self.steps, self.changes, self.curvatures, self.inverse
        return self.steps[:k], self.changes[:k], self.curvatures[:k], self.inverse[:k, :k]

    def link(self, inverse: Vector, overlaps: Vector) -> None:
        """Complete `append`, in the `held` inverse, given each sᵀy for the newest y."""
        row = self.newest
        reciprocal = 1 / self.curvatures.item(row)
        # R is triangular in order of age, so its inverse loses and gains a border as R does.
        inverse[row] = 0.0
        inverse[:, row] = inverse.dot(overlaps) * -reciprocal
        inverse[row, row], self.linked = reciprocal, True

    def latest(self, number: int) -> range:
        """The rows of the `number` latest pairs; those before row 0 are negative, as in Python."""
        return range(self.newest, self.newest - min(number, self.count), -1)
