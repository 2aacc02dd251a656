"""The entries of a rectangular matrix, dense or of a pattern, as one array to compute with.

A rank holds its own rows. Vectors over the columns are whole on every rank.
"""

from typing import Any

import numpy as np

from taofw._linalg.backend import Backend
from taofw._linalg.space import Space, Vector


class DenseEntries:
    """Each column is a group of its own."""

    def __init__(self, domain: Space, range: Space) -> None:
        self._range = range
        self.shape: tuple[int, ...] = (range.local_size, domain.size)
        self.colours = np.arange(domain.size)

    def of_columns(self, v: Any) -> Any:
        """For each entry, its column's value."""
        return v

    def of_rows(self, w: Vector) -> Vector:
        return w[:, None]

    def column_sums(self, entries: Vector) -> Vector:
        return self._range.sum_each(entries.sum(axis=0))

    def row_sums(self, entries: Vector) -> Vector:
        sums: Vector = entries.sum(axis=1)
        return sums

    def put(self, entries: Vector, colour: int, w: Vector) -> None:
        """Give the entries of one group their rows' values."""
        entries[:, colour] = w

    def rows(self, entries: Vector) -> Any:
        return entries


class SparseEntries(DenseEntries):
    """Columns that share no row form a group."""

    def __init__(self, backend: Backend, range: Backend, sparsity: Any) -> None:
        # SciPy and pyamg are slow to import.
        import scipy.sparse

        from taofw._problem.differences.colouring import column_groups

        space, self._range = backend.space, range.space
        pattern = scipy.sparse.csr_array(backend.linear_map(sparsity, range, "sparsity").rows)
        pattern.data = np.ones(pattern.nnz)
        block = pattern[:, space.offset : space.offset + space.local_size]
        colours = space.zeros()
        groups = column_groups(space, backend.assemble_map(pattern, range), block)
        for colour, group in enumerate(groups):
            colours[group] = colour
        self.shape, self.colours = (pattern.nnz,), space.whole(colours).astype(np.int64)
        self._pattern, self._columns = pattern, pattern.indices
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        of_entries = self.colours[self._columns]
        ends = np.cumsum(np.bincount(of_entries, minlength=len(groups)))
        self._members = np.split(np.argsort(of_entries, kind="stable"), ends[:-1])

    def of_columns(self, v: Any) -> Any:
        return v[self._columns]

    def of_rows(self, w: Vector) -> Vector:
        return np.take(w, self._rows)

    def column_sums(self, entries: Vector) -> Vector:
        sums = np.bincount(self._columns, entries, self.colours.size)
        return self._range.sum_each(sums.astype(np.float64))

    def row_sums(self, entries: Vector) -> Vector:
        return np.bincount(self._rows, entries, self._range.local_size).astype(np.float64)

    def put(self, entries: Vector, colour: int, w: Vector) -> None:
        members = self._members[colour]
        entries[members] = w[self._rows[members]]

    def rows(self, entries: Vector) -> Any:
        pattern = self._pattern
        return type(pattern)((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
