"""Our vectors as PETSc's, without a copy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.space import Vector


class Views:
    """A pair of Vecs in the layout of a Mat, which borrow our arrays for one call."""

    def __init__(self, mat: Any, *, transposed: bool = False) -> None:
        self._source, self._target = mat.createVecs()[:: -1 if transposed else 1]
        self._local_size = self._target.getLocalSize()

    def use_blocks_of(self, size: int) -> None:
        """New Vecs with this block size: the old ones share their layout with the Mat."""
        petsc, like = require_petsc(), self._source
        self._source, self._target = (petsc.Vec().create(like.getComm()) for _ in range(2))
        for vector in (self._source, self._target):
            vector.setSizes(like.getSizes(), size)
            vector.setUp()

    def apply(
        self,
        operation: Callable[[Any, Any], object],
        v: Vector,
        new: Callable[[int], Vector] = np.empty,
    ) -> Vector:
        """What `operation(x, y)` writes to y for x = `v`, in an array from `new`."""
        source, target, image = self._source, self._target, new(self._local_size)
        try:
            source.placeArray(np.require(v, np.float64, ("C", "W")))
            target.placeArray(image)
            operation(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return image
