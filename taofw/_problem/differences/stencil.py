"""Where to evaluate for a difference, so that no point leaves the box."""

import math

import numpy as np

from taofw._linalg.space import Vector
from taofw._problem.box import Box


def stencil(box: Box, x: Vector, step: Vector, *, central: bool) -> tuple[Vector, Vector]:
    """Two values for each variable; the second is `x` if not `central`."""
    box = box_around(box, x)
    above, below = box.upper - x, x - box.lower
    span = 2.0 if central else 1.0
    one_sided = np.where(
        (above >= span * step) | (above >= below),
        np.minimum(step, above / span),
        -np.minimum(step, below / span),
    )
    if not central:
        return box.project(x + one_sided), x
    both = np.minimum(above, below) >= step
    near = x + np.where(both, step, one_sided)
    far = x + np.where(both, -step, 2 * one_sided)
    return box.project(near), box.project(far)


def box_around(box: Box, x: Vector) -> Box:
    """The box, without the bounds that an infeasible method has already crossed."""
    if not (box.bounded and box.space.any((x < box.lower) | (x > box.upper))):
        return box
    lower = np.where(x < box.lower, -math.inf, box.lower)
    return Box(box.space, lower, np.where(x > box.upper, math.inf, box.upper))
