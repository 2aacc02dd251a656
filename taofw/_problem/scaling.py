"""The typical sizes of the variables, as a solve learns them. Checkpoints hold it."""

import attrs
import numpy as np

from taofw._linalg.space import Vector


@attrs.define(eq=False)
class Scaling:
    """In the units that methods see. A size is zero for a variable that has never left zero."""

    origin: Vector
    """The start."""
    excursion: Vector | float = 0.0
    """The largest distance from it of the iterates that were noted."""
    first_fun: float = 0.0

    def note(self, x: Vector) -> None:
        self.excursion = self.distance(x)

    def distance(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x - self.origin), self.excursion)

    def sizes(self, x: Vector) -> Vector:
        """The scale of each variable's error. Neither a far start nor an offset inflates it."""
        return np.minimum(np.abs(x), self.distance(x))

    def ranges(self, x: Vector) -> Vector:
        """The distance over which each variable is known to have a meaning."""
        return np.maximum(np.abs(x), self.distance(x))

    def lengths(self, x: Vector) -> Vector:
        """For moves that must change the functions' values: the sizes, but none near zero."""
        # A move by a share of this still has twelve digits.
        lengths = np.maximum(self.sizes(x), 1e-4 * self.ranges(x))
        return np.where(lengths > 0, lengths, 1.0)

    def change_units(self, change: Vector) -> None:
        self.origin = self.origin / change
        if isinstance(self.excursion, np.ndarray):
            self.excursion = self.excursion / change
