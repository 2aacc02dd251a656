"""The probe for a saddle: conjugate gradients from a random right-hand side.

They never reduce the part that belongs to a negative eigenvalue, so they cannot converge without
meeting negative curvature, if there is any.
"""

import math
from collections.abc import Callable

import numpy as np

from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Vector
from taofw._plugins.linear_solver import Goal, Solution

# Each eigenvector has a share of about 1 / √n in a random vector, and rarely 1e-4 of that.
_RARE_SHARE = 1e-4
_MOST_ITERATIONS = 1000  # Keeps the probe from costing more than a typical solve.


def negative_curvature(
    matrix: Operator, free: Mask, solve: Callable[[Vector, Goal], Solution]
) -> Vector | None:
    """A direction of the `free` variables along which a symmetric matrix curves downwards.

    `solve` is conjugate gradients on those variables, in full vectors. Curvature within the
    rounding of the entries does not count.
    """
    space = matrix.space
    if not space.any(free) or matrix.is_dominant(free):
        return None
    # The diagonal bounds the entries of a semidefinite matrix, and so what their rounding can do.
    diagonal, noise = matrix.diagonal(), space.noise(5) * free
    scale = space.max(np.abs(matrix.multiply(noise) * free)) if diagonal is None else abs(diagonal)
    goal = Goal(
        rtol=_RARE_SHARE / math.sqrt(space.size),
        max_iterations=min(10 * space.size, _MOST_ITERATIONS),
    )
    direction = solve(noise * np.sqrt(np.where(scale, scale, 1.0)), goal).flat_direction
    if direction is None or not 0 < (largest := space.max(np.abs(direction))) < math.inf:
        return None
    direction = direction / largest
    image = matrix.multiply(direction)
    curvature, size = space.dots((direction, image), (direction, scale * direction))
    return direction if curvature < -matrix.rounding * size else None
