"""The hierarchy of a matrix on one process.

A new face changes the coarse matrices only near the variables that entered or left it, so
only those rows are recomputed, in place.
"""

from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._linalg.multigrid import kernels
from taofw._linalg.multigrid.coarsening import NO_FIELD, find_fields, ruge_stuben
from taofw._linalg.multigrid.galerkin import galerkin_rows
from taofw._linalg.multigrid.kernels import Indices, rows_of
from taofw._linalg.multigrid.level import MOST_FILL, MOST_KEPT, Level, needs_coarser, weights
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Space, Vector

_MOST_ENTRIES = 2**31 - 1
_MOST_TOTAL_FILL = 6.0


def classical_hierarchy(operator: Operator, fixed: Mask | None = None) -> "ClassicalLevel":
    """Coarsen for as long as it pays. Interpolation leaves the `fixed` variables at zero."""
    matrix = _with_short_indices(operator.local_block())
    fields = find_fields(matrix)
    if fixed is not None:
        fields[fixed] = NO_FIELD
    level = finest = ClassicalLevel(operator.space, matrix, weights(matrix.diagonal()))
    room = _MOST_TOTAL_FILL * matrix.nnz
    while coarser := level.extend(fields, room):
        fields, room, level = fields[level.kept], room - coarser.matrix.nnz, coarser
    return finest


class ClassicalLevel(Level):
    """A level whose coarse variables are those of its own that are `kept`."""

    coarser: "ClassicalLevel | None" = None
    kept: Indices
    _interpolation: Any
    _restriction: Any

    def __init__(self, space: Space, matrix: Any, weight: Vector) -> None:
        super().__init__(space, rows_of(matrix), weight)
        self.matrix = matrix
        self._free = np.ones(space.size, dtype=bool)

    def extend(self, fields: Indices, room: float) -> "ClassicalLevel | None":
        """Add and return a coarser level of at most `room` entries, if that pays."""
        others = self._residual
        kernels.row_sizes(self.rows, self.space.empty(), others)
        if not needs_coarser(self.space, self.weight, others):
            return None
        fields[self.weight == 0] = NO_FIELD
        self.kept, self._interpolation = ruge_stuben(self.matrix, fields)
        size = self.kept.size
        if not 0 < size <= MOST_KEPT * self.space.size:
            return None
        self._restriction = self._interpolation.T.tocsr()

        # Pages that the product does not reach take no memory, and are given back below.
        capacity = int(min(room, MOST_FILL * self.matrix.nnz, _MOST_ENTRIES))
        starts, weight = np.zeros(size + 1, np.uint32), np.empty(size)
        columns, values = np.empty(capacity, np.uint32), np.empty(capacity)
        coarse = kernels.Rows(starts, columns, values)
        if not self._project(np.arange(size), coarse, weight, find_pattern=True):
            return None
        columns.resize(starts[-1], refcheck=False)
        values.resize(starts[-1], refcheck=False)
        parts = (values, columns.view(np.int32), starts.view(np.int32))
        matrix = scipy.sparse.csr_array(parts, shape=(size, size))
        self.coarser = ClassicalLevel(self.space.resized(size), matrix, weight)
        return self.coarser

    def multiply(self, v: Vector) -> Vector:
        product: Vector = self.matrix @ v
        return product

    def diagonal(self) -> Vector:
        return np.array(self.matrix.diagonal())

    def interpolate(self, coarse: Vector) -> Vector:
        fine: Vector = self._interpolation @ coarse
        return fine

    def accumulate(self, fine: Vector) -> Vector:
        coarse: Vector = self._restriction @ fine
        return coarse

    def sample(self, fine: Vector) -> Vector:
        return fine[self.kept]

    def truncate(self, free: Mask | None) -> None:
        self._refresh(free, np.empty(0, dtype=np.intp))

    def _refresh(self, free: Mask | None, rewritten: Indices) -> None:
        """Pass on a new face, and the `rewritten` rows of this matrix, to the coarser levels."""
        free = np.ones_like(self._free) if free is None else free.copy()
        rows = np.concatenate([np.flatnonzero(free != self._free), rewritten])
        weight = self.weight[rows] * free[rows]
        switched = rows[(weight != 0) != (self.face_weight[rows] != 0)]
        self._free, self.face_weight[rows] = free, weight
        if self.coarser is None:
            return
        changed = _columns(self.matrix, switched)
        changed[rewritten] = True
        stale = np.flatnonzero(_columns(self._interpolation, np.flatnonzero(changed)))
        if stale.size:
            self._project(stale, self.coarser.rows, self.coarser.weight, find_pattern=False)
        self.coarser._refresh(None, stale)

    def _project(
        self, rows: Indices, coarse: kernels.Rows, weight: Vector, *, find_pattern: bool
    ) -> bool:
        left, right = rows_of(self._restriction), rows_of(self._interpolation)
        return galerkin_rows(
            left, self.rows, self.face_weight, right, rows, coarse, weight, find_pattern
        )

    def _correct(self, coarser: Level, residual: Vector, x: Vector) -> None:
        interpolation, coarse = rows_of(self._interpolation), coarser.space.zeros()
        kernels.add_transposed_product(interpolation, self.face_weight, residual, coarse)
        kernels.add_product(interpolation, self.face_weight, coarser.cycle(coarse), x)


def _columns(matrix: Any, rows: Indices) -> Mask:
    marks = np.zeros(matrix.shape[1], dtype=bool)
    kernels.mark_columns(rows_of(matrix), rows, marks)
    return marks


def _with_short_indices(matrix: Any) -> Any:
    """pyamg takes only contiguous arrays and 32-bit indices."""
    if matrix.nnz > _MOST_ENTRIES:
        raise InputError(
            f"multigrid on one process takes at most {_MOST_ENTRIES} matrix entries, not "
            f"{matrix.nnz}: distribute the problem, or choose tao_gpcg with another preconditioner"
        )
    columns, starts = (np.ascontiguousarray(a, np.int32) for a in (matrix.indices, matrix.indptr))
    values = np.ascontiguousarray(matrix.data)
    return scipy.sparse.csr_array((values, columns, starts), shape=matrix.shape)
