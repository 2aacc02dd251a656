"""The journal bearing of MINPACK-2: the pressure in the oil film between two cylinders."""

import math

import numpy as np

from taofw._errors import InputError
from taofw._problem.application import Application
from taofw.problems._grid import laplacian, require_size

_HALF_LENGTH = 10.0  # MINPACK-2's b.


def bearing(size: int = 100, ny: int | None = None, eccentricity: float = 0.1) -> Application:
    """Journal bearing: a convex quadratic with x >= 0, on `size` by `ny` points."""
    ny = size if ny is None else ny
    require_size(size=size, ny=ny)
    if not 0 <= eccentricity < 1:
        raise InputError(f"eccentricity must lie in [0, 1), not {eccentricity!r}")
    hx, hy = 2 * math.pi / (size + 1), 2 * _HALF_LENGTH / (ny + 1)
    angle = hx * np.arange(size + 2.0)
    film = (1 + eccentricity * np.cos(angle)) ** 3
    around = hy / hx * (film[:-1] + film[1:]) / 2
    along = hx / hy * (film[:-2] + 4 * film[1:-1] + film[2:]) / 6
    return Application(
        matrix=laplacian((ny, size), (along, around)),
        linear_term=np.tile(-eccentricity * hx * hy * np.sin(angle[1:-1]), ny),
        lower=0.0,
        grid=(ny, size),
    )
