"""All constraints as one function c(x). A rank's rows are those that it has of each, in turn."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from tao_constrained.problem.block import Block
from taofw.plugin import Backend, Box, LinearMap, Mask, Space, Vector


class Constraints:
    """lower <= c(x) <= upper, in the user's units. There may be none at all."""

    def __init__(self, blocks: Sequence[Block], backend: Backend) -> None:
        self.blocks, self._backend = blocks, backend
        ends = [0, *itertools.accumulate(block.space.local_size for block in blocks)]
        self._parts = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._range = backend.resized(ends[-1]) if blocks else None
        self.space: Space = self._range.space if self._range else backend.space.resized(0)
        self.lower = join([block.lower for block in blocks])
        self.upper = join([block.upper for block in blocks])
        self.limits = Box(self.space, self.lower, self.upper)
        self.is_equation: Mask = self.lower == self.upper
        self.is_linear = all(block.is_linear for block in blocks)
        self.is_differenced: Mask = (
            join([np.full(b.space.local_size, b.differences is not None) for b in blocks]) > 0
        )
        """The rows whose derivatives are finite differences."""
        self.is_nonlinear: Mask = (
            join([np.full(b.space.local_size, not b.is_linear) for b in blocks]) > 0
        )
        self.data_epsilon = join([np.full(b.space.local_size, b.data_epsilon) for b in blocks])
        """The precision in which each row's matrix and limits were stored."""
        self._constant: LinearMap | None = None
        self._absolute: tuple[LinearMap, LinearMap] | None = None

    def values(self, x: Vector) -> Vector:
        return join([block.values(x) for block in self.blocks])

    def excess(self, values: Vector) -> Vector:
        """By how much each value lies above its limits, or if negative below."""
        return values - np.clip(values, self.lower, self.upper)

    def split(self, entries: Vector) -> list[tuple[Block, Vector]]:
        return [
            (block, entries[part]) for block, part in zip(self.blocks, self._parts, strict=True)
        ]

    def jacobian(self, x: Vector, values: Vector, precision: float) -> LinearMap:
        """Its `rows` are None if any constraint's matrix is known only by its products."""
        if self._constant is not None:
            return self._constant
        stacked = self._stack([b.jacobian(x, own, precision) for b, own in self.split(values)])
        self._constant = stacked if self.is_linear else None
        return stacked

    def assemble(self, rows: Any) -> LinearMap:
        """A matrix of the Jacobian's shape, from this rank's rows with global column indices."""
        return self._backend.assemble_map(rows, self._range) if self._range else self._stack([])

    def absolute(self, jacobian: LinearMap) -> LinearMap:
        """|J|, for products with vectors that are not negative; estimated if J has no entries."""
        if self._absolute is None or self._absolute[0] is not jacobian:
            known = jacobian.has_entries
            sizes = self.assemble(abs(jacobian.rows)) if known else jacobian.estimated_magnitudes()
            self._absolute = jacobian, sizes
        return self._absolute[1]

    def names(self, weights: Vector, most: int) -> list[str]:
        """For messages: the rows of the `most` largest weights that are not zero, in order."""
        found = []
        for position, (block, own) in enumerate(self.split(weights)):
            for row, weight in block.space.largest(own, most):
                name = block.name if block.space.size == 1 else f"row {row} of {block.name}"
                found += [(-abs(weight), position, row, name)] * (weight != 0)
        return [entry[-1] for entry in sorted(sorted(found)[:most], key=lambda entry: entry[1:])]

    def _stack(self, maps: Sequence[LinearMap]) -> LinearMap:
        domain = self._backend.space

        def multiply(v: Vector) -> Vector:
            return join([part.multiply(v) for part in maps])

        def transposed(v: Vector) -> Vector:
            pairs = zip(maps, self._parts, strict=True)
            return sum((part.multiply_transposed(v[rows]) for part, rows in pairs), domain.zeros())

        return LinearMap(self.space, domain, multiply, transposed, _stacked_rows(maps, domain))


def join(parts: Sequence[Vector]) -> Vector:
    return np.concatenate([np.empty(0), *parts])


def _stacked_rows(maps: Sequence[LinearMap], domain: Space) -> Any:
    if not all(part.has_entries for part in maps):
        return None
    if len(maps) == 1:
        return maps[0].rows
    if not any(part.is_sparse for part in maps):
        return np.vstack([np.empty((0, domain.size)), *(part.rows for part in maps)])
    return scipy.sparse.vstack([scipy.sparse.csr_array(part.rows) for part in maps], format="csr")
