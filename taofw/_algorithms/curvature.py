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
    diagonal = matrix.diagonal()
    scale = 1.0 if diagonal is None else np.where(diagonal, np.abs(diagonal), 1.0)
    goal = Goal(
        rtol=_RARE_SHARE / math.sqrt(space.size),
        max_iterations=min(10 * space.size, _MOST_ITERATIONS),
    )
    direction = solve(space.noise(5) * np.sqrt(scale) * free, goal).flat_direction
    if direction is None or not 0 < (largest := space.max(np.abs(direction))) < math.inf:
        return None
    direction = direction / largest
    # The same entries under other signs show how large the terms of the curvature are.
    terms = np.abs(matrix.multiply(direction * np.sign(space.noise(6))))
    curvature, size = space.dots((direction, matrix.multiply(direction)), (abs(direction), terms))
    return direction if curvature < -matrix.rounding * size else None
