"""A membrane, or its analogue in any dimension, that its weight presses onto an obstacle."""

import functools

import numpy as np

from taofw._problem.application import Application
from taofw.problems._grid import interior_points, laplacian, require_size


def obstacle(size: int = 100, dimensions: int = 2) -> Application:
    """Obstacle problem: a convex quadratic above a paraboloid, on `size` points an axis."""
    require_size(size=size, dimensions=dimensions)
    shape, spacing = (size,) * dimensions, 1 / (size + 1)
    squares = [(interior_points(size) - 0.5) ** 2] * dimensions
    radius_squared = functools.reduce(np.add.outer, squares).ravel()
    return Application(
        matrix=laplacian(shape, [spacing ** (dimensions - 2)] * dimensions),
        linear_term=np.full(radius_squared.size, spacing**dimensions),
        lower=0.3 - 2 * radius_squared,
        grid=shape,
    )
