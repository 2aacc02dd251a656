"""The first trial step of a method that knows nothing of the curvature yet."""

import numpy as np

from taofw._linalg.space import Space, Vector


def blind_step(space: Space, x: Vector, direction: Vector) -> float:
    """The step that changes no entry by more than the largest entry of `x`, or by more than 1.

    It depends neither on the scale of f nor on how fine a mesh is.
    """
    size, speed = space.max_each([np.abs(v).max(initial=0.0) for v in (x, direction)]).tolist()
    return float(max(size, 1.0) / max(speed, 1e-300))
