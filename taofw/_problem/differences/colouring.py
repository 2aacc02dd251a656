"""Columns that share no row can be differenced together (Curtis, Powell and Reid, 1974).

Ranks learn of each other's columns only through products with the pattern, so the same code
serves every back end.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from pyamg.graph import vertex_coloring

from taofw._errors import InputError
from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Space, Vector
from taofw._problem.differences.options import DENSE_LIMIT


class Colouring:
    """The columns of a pattern, in groups that share no row."""

    def __init__(self, backend: Backend, sparsity: Any, *, symmetric: bool) -> None:
        self._space = space = backend.space
        with space.together():
            pattern = backend.operator(sparsity, "sparsity")
        if symmetric:  # One triangle is enough to describe a Hessian.
            pattern = backend.assemble(_ones(pattern), symmetrize=True)
        self._pattern = backend.assemble(_ones(pattern), symmetrize=False)
        self.groups = column_groups(space, self._pattern, self._pattern.local_block())

    def estimate(self, moves: Vector, change: Callable[[Mask], Vector]) -> Any:
        """This rank's rows, from the `change` in the function when a group makes its `moves`."""
        space, pattern = self._space, self._pattern
        numbers = np.arange(1.0, space.local_size + 1) + space.offset
        entries = []
        for group in self.groups:
            # A row meets one column of a group at most, so a product picks out that column's value.
            move, number = (pattern.multiply(np.where(group, v, 0.0)) for v in (moves, numbers))
            rows = np.flatnonzero(number)
            # A fixed variable cannot move, and gets a column of zeros.
            values = change(group)[rows] / np.where(move[rows] == 0, 1.0, move[rows])
            entries.append((values, rows, number[rows] - 1))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array(
            (values, (rows, columns.astype(np.int64))), shape=(space.local_size, space.size)
        )


def column_groups(space: Space, pattern: Operator | LinearMap, block: Any) -> list[Mask]:
    """For a `pattern` of ones, of any shape; `block` is this rank's rows and columns of it."""
    # All columns of a row clash with each other, so a full row makes their graph dense.
    widest = int(space.max(pattern.multiply(np.ones(space.local_size))))
    if widest > DENSE_LIMIT:
        raise InputError(
            f"sparsity has a row of {widest} entries, and colouring takes at most "
            f"{DENSE_LIMIT} in a row: leave it out, and use products (-tao_fd_products, hessp)"
        )
    return _Groups(space, pattern).colour(block)


class _Groups:
    """Each rank colours its own block, and then the clashes across ranks are mended."""

    def __init__(self, space: Space, pattern: Operator | LinearMap) -> None:
        self._space, self._pattern = space, pattern

    def colour(self, block: Any) -> list[Mask]:
        space, local = self._space, self._colour_locally(block)
        proposals = (local == colour for colour in range(int(space.max(local)) + 1))
        groups = [self._without_clashes(group) for group in proposals]
        left = ~np.any(groups, axis=0)
        for index in itertools.count():
            if not space.any(left):
                break
            if index == len(groups):
                groups.append(np.zeros_like(left))
            groups[index] = self._grow(groups[index], left)
            left &= ~groups[index]
        return groups

    def _colour_locally(self, block: Any) -> Vector:
        if not block.nnz:
            return self._space.zeros()
        graph = scipy.sparse.csr_array(block.T @ block)
        graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        return np.asarray(vertex_coloring(graph, "MIS"), dtype=np.float64)

    def _grow(self, group: Mask, left: Mask) -> Mask:
        """Add columns that clashed across ranks, by lots, until no more fit (after Luby, 1986)."""
        share = 1.0
        for seed in itertools.count():
            eligible = left & ~group & ~self._in_crowded_rows(group, 0)
            if not self._space.any(eligible):
                break
            drawn = eligible & (np.abs(self._space.noise(seed)) < share)
            added = self._without_clashes(drawn)
            group = group | added
            if not self._space.any(added):
                share *= 0.5 if self._space.any(drawn) else 2.0
        return group

    def _without_clashes(self, group: Mask) -> Mask:
        return group & ~self._in_crowded_rows(group, 1)

    def _in_crowded_rows(self, group: Mask, most: int) -> Mask:
        """The columns with an entry in a row that holds more than `most` of the group."""
        crowded = self._pattern.multiply(group.astype(np.float64)) > most
        return self._pattern.multiply_transposed(crowded.astype(np.float64)) > 0


def _ones(matrix: Operator) -> Any:
    rows = matrix.local_rows().copy()
    rows.data = np.ones(rows.nnz)
    return rows
