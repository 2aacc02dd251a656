"""The extended Rosenbrock function of Moré, Garbow and Hillstrom (1981)."""

import math

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw.problems._grid import require_size


def rosenbrock(size: int = 2, alpha: float = 100.0) -> Application:
    """Rosenbrock's curved valley, alpha (v - u²)² + (1 - u)², summed over pairs (u, v)."""
    require_size(size=size)
    if size % 2:
        raise InputError(f"size counts variables, which come in pairs: give {size + 1}, not {size}")
    if not 0 < alpha < math.inf:
        raise InputError(f"alpha must be positive and finite, not {alpha}")

    def objective_and_gradient(x: Vector, gradient: Vector) -> float:
        u, v = x[::2], x[1::2]
        height, way = v - u * u, 1 - u
        gradient[::2] = -4 * alpha * height * u - 2 * way
        gradient[1::2] = 2 * alpha * height
        return float(alpha * height.dot(height) + way.dot(way))

    def hessian(x: Vector, _: object) -> object:
        u, v = x[::2], x[1::2]
        blocks = np.empty((size // 2, 2, 2))
        blocks[:, 0, 0] = alpha * (12 * u * u - 4 * v) + 2
        blocks[:, 0, 1] = blocks[:, 1, 0] = -4 * alpha * u
        blocks[:, 1, 1] = 2 * alpha
        rows = np.arange(size // 2 + 1)
        return scipy.sparse.bsr_array((blocks, rows[:-1], rows), shape=(size, size)).tocsr()

    return Application(
        np.tile([-1.2, 1.0], size // 2),
        objective_and_gradient=objective_and_gradient,
        hessian=hessian,
    )
