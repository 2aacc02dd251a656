"""Our vectors as PETSc's, without a copy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._linalg.space import Vector


class Views:
    """A pair of Vecs in the layout of a Mat, which borrow our arrays for one call."""

    def __init__(self, mat: Any, *, transposed: bool = False) -> None:
        self._source, self._target = mat.createVecs()[:: -1 if transposed else 1]
        self._local_size = self._target.getLocalSize()

    def apply(self, operation: Callable[[Any, Any], object], v: Vector) -> Vector:
        """What `operation(x, y)` writes to y for x = `v`, as a new array."""
        source, target, image = self._source, self._target, np.empty(self._local_size)
        try:
            source.placeArray(np.require(v, np.float64, ("C", "W")))
            target.placeArray(image)
            operation(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return image
