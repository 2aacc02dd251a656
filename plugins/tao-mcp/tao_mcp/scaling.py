"""Row scaling. Φ compares each Fᵢ with a distance in x, so Fᵢ is brought to the units of x."""

import numpy as np

from taofw.plugin import Operator, Point, Vector

GAIN = 30.0
"""The 1-norm of each row of the scaled Jacobian. At 1, a discretized PDE would have a tiny F."""

_DRIFT = 10.0
_FLATTEST = 1e-3
_PROBES = 3


def row_sizes(jacobian: Operator) -> Vector:
    """The 1-norms of the rows, or rough estimates from products; not finite if an entry is not."""
    sizes = jacobian.absolute_row_sums()
    if sizes is not None:
        return sizes
    space, sizes = jacobian.space, jacobian.space.zeros()
    for seed in range(_PROBES):
        sizes += np.abs(jacobian.multiply(space.noise(seed)))
    return sizes * (2 / _PROBES)


def fitting_scale(scale: Vector | None, point: Point, sizes: Vector, extent: float) -> Vector:
    """A scale for rows of these `sizes`: `scale` itself in the rows where it is still about right.

    A row that is flat at `point` is sized by its value, over the `extent` of x.
    """
    sizes = np.maximum(sizes, _FLATTEST * np.abs(point.gradient) / extent)
    ideal = GAIN / sizes
    if scale is None:
        return np.where(np.isfinite(ideal), ideal, 1.0)
    drifted = (ideal > _DRIFT * scale) | (scale > _DRIFT * ideal)
    return np.where(drifted & np.isfinite(ideal), ideal, scale)
