"""Elastic-plastic torsion of MINPACK-2: the stress potential in a twisted square bar."""

import numpy as np

from taofw._problem.application import Application
from taofw.problems._grid import interior_points, laplacian, require_size


def torsion(size: int = 100, twist: float = 5.0, bounded: bool = True) -> Application:
    """Elastic-plastic torsion: a convex quadratic with |x| <= the distance to the boundary."""
    require_size(size=size)
    points = interior_points(size)
    to_ends = np.minimum(points, points[::-1])
    distance = np.minimum.outer(to_ends, to_ends).ravel()
    return Application(
        matrix=laplacian((size, size), (1.0, 1.0)),
        linear_term=np.full(size * size, -twist / (size + 1) ** 2),
        lower=-distance if bounded else None,
        upper=distance if bounded else None,
        grid=(size, size),
    )
