"""Row scaling. Φ compares each Fᵢ with a distance in x, so Fᵢ is brought to the units of x."""

import numpy as np

from taofw.plugin import Point, Vector

GAIN = 30.0
"""The 1-norm of each row of the scaled Jacobian. At 1, a discretized PDE would have a tiny F."""

_DRIFT = 10.0
_FLATTEST = 1e-3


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
