"""A vector is this rank's entries as a NumPy array; its `Space` owns all that crosses ranks.

Every method here but `zeros`, `empty` and `noise` is collective: all ranks call it, and all
get the same answer. This class is the one-process space. A distributed one overrides
`sum_each`, `max_each`, `gather`, `resized`, `together` and `common`.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]
T = TypeVar("T")
ScalarT = TypeVar("ScalarT", bound=np.generic)

EPSILON = float(np.finfo(np.float64).eps)

_NO_GUARD = contextlib.nullcontext()
_FEW = 1000  # Seeding a generator takes as long as drawing several thousand numbers.


def _draw(seed: int, offset: int, count: int) -> Vector:
    return np.random.Generator(np.random.PCG64(seed).advance(offset)).uniform(-1.0, 1.0, count)


_remembered_draw = functools.lru_cache(maxsize=64)(_draw)


class Space:
    """The layout of vectors over the ranks, and their reductions."""

    rank = 0
    ranks = 1

    def __init__(self, local_size: int) -> None:
        self.local_size = local_size
        self.size = local_size
        self.offset = 0
        """The global index of this rank's first entry."""
        self.reductions = 0
        """How many messages the reductions took, or would take on several ranks."""

    def sum_each(self, values: Sequence[float] | Vector) -> Vector:
        """Sum each of several local numbers over the ranks, in one message."""
        self.reductions += 1
        return np.asarray(values, dtype=np.float64)

    def max_each(self, values: Sequence[float] | Vector) -> Vector:
        """The largest over the ranks of each of several local numbers, in one message."""
        self.reductions += 1
        return np.asarray(values, dtype=np.float64)

    def gather(self, value: T) -> list[T]:
        """Every rank's small Python value, in rank order."""
        return [value]

    def whole(self, v: NDArray[ScalarT]) -> NDArray[ScalarT]:
        """All ranks' entries, or rows."""
        return v if self.ranks == 1 else np.concatenate(self.gather(v))

    def part(self, whole: NDArray[ScalarT]) -> NDArray[ScalarT]:
        """This rank's entries, or rows. It does not communicate."""
        return whole[self.offset : self.offset + self.local_size]

    def resized(self, local_size: int) -> "Space":
        """A space on the same ranks, with `local_size` entries on this one."""
        return Space(local_size)

    def together(self) -> contextlib.AbstractContextManager[None]:
        """A block whose exception, if raised on any rank, is raised on all."""
        return _NO_GUARD

    def common(self, value: float) -> float:
        """One value for all ranks from what each believes; not finite if any rank's is not."""
        return value

    def zeros(self) -> Vector:
        return np.zeros(self.local_size)

    def empty(self) -> Vector:
        return np.empty(self.local_size)

    def noise(self, seed: int = 0) -> Vector:
        """Repeatable pseudo-random entries in (-1, 1), the same on any number of ranks."""
        if self.local_size > _FEW:
            return _draw(seed, self.offset, self.local_size)
        return _remembered_draw(seed, self.offset, self.local_size).copy()

    def sum(self, value: float) -> float:
        if self.ranks > 1:
            return float(self.sum_each((value,))[0])
        self.reductions += 1
        return float(value)

    def max(self, values: Vector | float) -> float:
        """The largest entry on any rank; -inf if there is none."""
        largest = np.maximum.reduce(values, axis=None, initial=-math.inf)
        if self.ranks > 1:
            return float(self.max_each((largest,))[0])
        self.reductions += 1
        return float(largest)

    def min(self, values: Vector | float) -> float:
        """The smallest entry on any rank; inf if there is none."""
        return -self.max(-np.minimum.reduce(values, axis=None, initial=math.inf))

    def count(self, mask: Mask | bool) -> int:
        return int(self.sum(int(np.count_nonzero(mask))))

    def any(self, mask: Mask | bool) -> bool:
        return self.count(mask) > 0

    def all(self, mask: Mask | bool) -> bool:
        return not self.any(np.logical_not(mask))

    def dot(self, a: Vector, b: Vector) -> float:
        return self.sum(a.dot(b))

    def dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        """Several dot products in one message."""
        products: list[float] = self.sum_each([a.dot(b) for a, b in pairs]).tolist()
        return products

    def largest_ratio(self, values: Vector, sizes: Vector | float) -> float:
        """Of the magnitudes; zero over zero counts as zero."""
        ratios = np.abs(values)
        return max(self.max(np.divide(ratios, sizes, out=ratios, where=values != 0)), 0.0)

    def norm(self, v: Vector) -> float:
        """The 2-norm, right also where its square over- or underflows."""
        square = self.dot(v, v)
        if 1e-280 < square < math.inf or math.isnan(square):
            return math.sqrt(square)
        largest = max(self.max(np.abs(v)), 0.0)
        if largest in (0.0, math.inf):
            return largest
        scaled = v / largest
        return largest * math.sqrt(self.dot(scaled, scaled))

    def largest(self, v: Vector, count: int = 1) -> list[tuple[int, float]]:
        """Global indices and values of the entries of largest magnitude, NaN counting as inf."""
        size = np.nan_to_num(np.abs(v), nan=math.inf, posinf=math.inf)
        local = np.argsort(-size, kind="stable")[:count]
        mine = [(-float(size[i]), self.offset + int(i), float(v[i])) for i in local]
        ranked = sorted(entry for entries in self.gather(mine) for entry in entries)
        return [(index, value) for _, index, value in ranked[:count]]

    def print(self, text: str) -> None:
        """Print once, not once a rank."""
        if self.rank == 0:
            print(text, flush=True)
