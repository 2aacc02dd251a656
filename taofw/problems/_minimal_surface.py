"""The minimal surface of MINPACK-2, with Enneper's boundary, free or stretched over a plate.

The surface is linear on the two triangles of each cell of a grid on (-½, ½)².
"""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw.problems._grid import require_size


def minimal_surface(size: int = 100) -> Application:
    """Minimal surface: the least area within Enneper's boundary, on `size` points a side."""
    require_size(size=size)
    surface = _Surface(size)
    return Application(
        surface.start(),
        objective=surface.area,
        objective_and_gradient=surface.area_and_gradient,
        hessian=surface.hessian,
        grid=(size, size),
    )


def plate(size: int = 100, height: float = 0.2, width: float = 0.5) -> Application:
    """Minimal surface over a plate: x >= `height` on a central square of side `width`."""
    if not (0 <= width <= 1 and np.isfinite(height)):
        raise InputError(f"width must lie in [0, 1] and height be finite, not {width}, {height}")
    application = minimal_surface(size)
    covered = np.abs(2 * np.arange(size) - (size - 1)) <= width * (size + 1)
    application.lower = np.where(np.outer(covered, covered), height, -np.inf).ravel()
    application.x0 = np.maximum(application.x0, application.lower)
    return application


def _enneper(x: Vector, y: Vector) -> Vector:
    """The height u² - v² where (u + uv² - u³/3, -v - u²v + v³/3) = (x, y), by Newton's method."""
    u, v = x, -y
    for _ in range(8):
        f, g = u + u * v * v - u**3 / 3 - x, -v - u * u * v + v**3 / 3 - y
        a, b, d = 1 + v * v - u * u, 2 * u * v, v * v - u * u - 1
        determinant = a * d + b * b
        u, v = u - (d * f - b * g) / determinant, v - (b * f + a * g) / determinant
    return u * u - v * v


# A triangle's legs are an edge along x and an edge along y; these pick them for all cells.
_LOWER = np.s_[:-1, :], np.s_[:, :-1]
_UPPER = np.s_[1:, :], np.s_[:, 1:]
# A point and its neighbours, in the order of their indices.
_OFFSETS = [(-1, 0), (-1, 1), (0, -1), (0, 0), (0, 1), (1, -1), (1, 0)]


class _Surface:
    def __init__(self, size: int) -> None:
        self.size, self.spacing = size, 1 / (size + 1)
        ticks = np.linspace(-0.5, 0.5, size + 2)
        ends = np.array([[-0.5], [0.5]])
        self.frame = np.zeros((size + 2, size + 2))
        self.frame[[0, -1], :] = _enneper(ticks, ends)
        self.frame[:, [0, -1]] = _enneper(ends, ticks).T

    def start(self) -> Vector:
        """The mean of the linear interpolants between opposite sides."""
        frame, t = self.frame, np.linspace(0, 1, self.size + 2)
        upward = np.outer(1 - t, frame[0]) + np.outer(t, frame[-1])
        across = np.outer(frame[:, 0], 1 - t) + np.outer(frame[:, -1], t)
        return np.ravel((upward + across)[1:-1, 1:-1] / 2)

    def area(self, x: Vector) -> float:
        return self._total([self._stretch(p, q) for p, q in self._slopes(x)])

    def area_and_gradient(self, x: Vector, gradient: Vector) -> float:
        (p, q), (r, s) = self._slopes(x)
        lower, upper = self._stretch(p, q), self._stretch(r, s)
        along_x = p[1:] * (1 / lower[1:] + 1 / upper[:-1])
        along_y = q[:, 1:] * (1 / lower[:, 1:] + 1 / upper[:, :-1])
        net = along_x[:, :-1] - along_x[:, 1:] + along_y[:-1] - along_y[1:]
        np.multiply(net.ravel(), self.spacing / 2, out=gradient)
        return self._total([lower, upper])

    def hessian(self, x: Vector, _: object = None) -> object:
        """A weighted graph Laplacian on the legs and hypotenuses of the triangles."""
        size = self.size
        along_x, along_y = np.zeros((size + 2, size + 1)), np.zeros((size + 1, size + 2))
        slanted = np.zeros((size + 1, size + 1))
        for (p, q), (x_legs, y_legs) in zip(self._slopes(x), (_LOWER, _UPPER), strict=True):
            stretch = self._stretch(p, q)
            weight, twist = 0.5 / (stretch * stretch * stretch), p * q
            along_x[x_legs] += weight * (1 + q * q - twist)
            along_y[y_legs] += weight * (1 + p * p - twist)
            slanted += weight * twist
        edges = {
            (-1, 0): along_y[:-1, 1:-1],
            (-1, 1): slanted[:-1, 1:],
            (0, -1): along_x[1:-1, :-1],
            (0, 1): along_x[1:-1, 1:],
            (1, -1): slanted[1:, :-1],
            (1, 0): along_y[1:, 1:-1],
        }
        stencil = np.empty((len(_OFFSETS), size, size))
        for offset, weights in edges.items():
            np.negative(weights, out=stencil[_OFFSETS.index(offset)])
        stencil[_OFFSETS.index((0, 0))] = sum(edges.values())
        picks, columns, starts = self._pattern
        parts = stencil.take(picks), columns.copy(), starts.copy()
        return scipy.sparse.csr_array(parts, shape=(size * size, size * size))

    @functools.cached_property
    def _pattern(self) -> tuple[Any, Any, Any]:
        """Where in the stencil each entry of the CSR array lies, its columns and its row starts."""
        size, count = self.size, self.size**2
        index = np.int32 if len(_OFFSETS) * count < 2**31 else np.int64
        numbers = np.pad(np.arange(count, dtype=index).reshape(size, size), 1, constant_values=-1)
        columns: Any = np.stack(
            [numbers[1 + j :, 1 + i :][:size, :size].ravel() for j, i in _OFFSETS], 1
        )
        present = columns >= 0
        rows, neighbours = np.nonzero(present)
        starts = np.append(0, present.sum(axis=1).cumsum()).astype(index)
        return neighbours * count + rows, columns[present], starts

    def _slopes(self, x: Vector) -> list[tuple[Vector, Vector]]:
        heights = self.frame.copy()
        heights[1:-1, 1:-1] = np.reshape(x, (self.size, self.size))
        heights /= self.spacing
        along_x, along_y = np.diff(heights, axis=1), np.diff(heights, axis=0)
        return [(along_x[x_legs], along_y[y_legs]) for x_legs, y_legs in (_LOWER, _UPPER)]

    @staticmethod
    def _stretch(p: Vector, q: Vector) -> Vector:
        return np.sqrt(1 + p * p + q * q)

    def _total(self, stretches: list[Vector]) -> float:
        return float(sum(stretch.sum() for stretch in stretches)) * self.spacing**2 / 2
