"""Steady-state combustion of MINPACK-2: the temperature of a solid fuel, -Δx = λ exp(x)."""

import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw.problems._grid import interior_points, laplacian, require_size

_IGNITION = 6.81  # The turning point of the Bratu problem on a square: no solution beyond.


def combustion(size: int = 100, reaction: float = 5.0) -> Application:
    """Solid fuel ignition: a local minimum of an energy without a lower bound, on a square."""
    require_size(size=size)
    if not 0 <= reaction <= _IGNITION:
        raise InputError(f"reaction must lie in [0, {_IGNITION}], not {reaction!r}")
    stiffness, rate = laplacian((size, size), (1.0, 1.0)), reaction / (size + 1) ** 2
    # The trapezoidal rule gives the boundary, where x = 0, this many points' weight.
    boundary = 2 * size + 1

    def heat(x: Vector) -> Vector:
        with np.errstate(over="ignore"):
            return rate * np.exp(x)

    def energy_and_gradient(x: Vector, gradient: Vector) -> float:
        flux, source = stiffness @ x, heat(x)
        np.subtract(flux, source, out=gradient)
        return float(0.5 * (x @ flux) - source.sum() - rate * boundary)

    def hessian(x: Vector, _: object = None) -> object:
        matrix = stiffness.copy()
        matrix.setdiag(4 - heat(x))
        return matrix

    points = interior_points(size)
    to_ends = np.minimum(points, points[::-1])
    return Application(
        reaction / (reaction + 1) * np.sqrt(np.minimum.outer(to_ends, to_ends)).ravel(),
        objective_and_gradient=energy_and_gradient,
        hessian=hessian,
        grid=(size, size),
    )
