"""What the problems on regular grids share. The last axis runs fastest in x."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._linalg.space import Vector


def require_size(**sizes: Any) -> None:
    for name, size in sizes.items():
        if not isinstance(size, numbers.Integral) or int(size) < 1:
            raise InputError(f"{name} must be a whole number >= 1, not {size!r}")


def interior_points(size: int) -> Vector:
    """The `size` equally spaced points strictly inside (0, 1)."""
    return np.arange(1.0, size + 1) / (size + 1)


def laplacian(shape: Sequence[int], weights: Sequence[Vector | float]) -> Any:
    """The weighted graph Laplacian of a grid's interior points, with zero boundary values.

    `weights[axis]` broadcasts to the edges along that axis: the shape, one longer on the axis.
    """
    size, diagonal = math.prod(shape), np.zeros(shape)
    bands = {0: diagonal.reshape(size)}
    for axis, weight in enumerate(weights):
        edge_shape = [length + (index == axis) for index, length in enumerate(shape)]
        edges = np.moveaxis(np.broadcast_to(weight, edge_shape), axis, 0)
        np.moveaxis(diagonal, axis, 0)[...] += edges[:-1] + edges[1:]
        if shape[axis] > 1:
            coupling = np.zeros(shape)
            np.moveaxis(coupling, axis, 0)[:-1] = -edges[1:-1]
            stride = math.prod(shape[axis + 1 :])
            bands[stride] = bands[-stride] = coupling.reshape(size)[:-stride]
    offsets = sorted(bands)
    return scipy.sparse.diags_array([bands[k] for k in offsets], offsets=offsets, format="csr")
