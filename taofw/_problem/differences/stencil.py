"""Where to evaluate for a difference, so that no point leaves the box."""

import math
from collections.abc import Callable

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


def directional_derivative(
    change: Callable[[Vector], Vector], box: Box, x: Vector, v: Vector, steps: Vector
) -> Vector:
    """A field's derivative times `v`, from its `change` between x and points within `steps`."""
    space, box = box.space, box_around(box, x)
    above, below = box.upper - x, x - box.lower
    room, product = np.maximum(above, below), space.zeros()
    # Variables in a box narrower than their step go apart, lest they shorten the others' too.
    groups = [v * (room >= steps), v * ((room > 0) & (room < steps))] if box.bounded else [v]
    longest = np.minimum(room, steps)
    for group in groups:
        if not 0 < (reach := space.largest_ratio(group, longest)) < math.inf:
            continue
        # Entries that would leave the box are differenced backwards instead.
        move = group / reach
        forward = np.where(move > 0, above, below) >= np.minimum(np.abs(move), longest)
        for sign, part in ((1.0, move * forward), (-1.0, move * ~forward)):
            if space.any(part != 0):
                product += sign * reach * change(box.project(x + sign * part))
    return product


def box_around(box: Box, x: Vector) -> Box:
    """The box, without the bounds that an infeasible method has already crossed."""
    if not (box.bounded and box.space.any((x < box.lower) | (x > box.upper))):
        return box
    lower = np.where(x < box.lower, -math.inf, box.lower)
    return Box(box.space, lower, np.where(x > box.upper, math.inf, box.upper))
