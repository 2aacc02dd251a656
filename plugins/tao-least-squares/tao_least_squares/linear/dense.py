"""Dense systems, by the singular values of the triangle of A = QR; never by AᵀA."""

import functools
import math

import numpy as np
import scipy.linalg

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.system import System
from taofw.plugin import Mask, Vector


def svd(matrix: Vector) -> tuple[Vector, Vector, Vector]:
    """The thin one, as U, σ and V."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(matrix, False, lapack_driver="gesvd")
    return left, values, right.T


class DenseSystem(System):
    """The rank is judged with columns of norm 1, so that it depends neither on units nor on D."""

    def __init__(self, model: LinearModel, scale: Vector, free: Mask, held: Vector | None) -> None:
        super().__init__(model, scale, free, held)
        space, (triangle, b) = self.space, model.triangle
        self._free = space.whole(self.free)
        self._norms, self._scale = (space.whole(v)[self._free] for v in (model.norms, scale))
        left, values, right = svd(triangle[:, self._free] / self._norms)
        self.rank = int(np.count_nonzero(values > model.accuracy * values.max(initial=0.0)))
        self._values, self._right = values[: self.rank], right[:, : self.rank]
        b = b if held is None else b + triangle @ space.whole(held)
        self._b = left[:, : self.rank].T @ b
        self._curvature: Vector | None = None

    def add_curvature(self, matrix: Vector) -> bool:
        """Add a whole symmetric matrix to AᵀA, unless the sum would not be positive definite."""
        if not self.rank:
            return False
        values, basis, _ = self._scaled
        added = basis.T @ matrix[np.ix_(self._free, self._free)] @ basis
        relative = added / np.outer(values, values)
        if not (np.isfinite(relative).all() and np.linalg.eigvalsh(relative)[0] > -0.999):
            return False
        self._curvature = added
        return True

    def step(self, damping: float) -> Vector:
        if damping == 0 and self._curvature is None:
            return self._spread(self._right @ (-self._b / self._values) / self._norms)
        values, basis, b = self._scaled
        return self._spread(basis @ self._divide(-values * b, damping))

    def solve(self, rhs: Vector, damping: float) -> Vector:
        rhs = self.space.whole(rhs)[self._free]
        if damping == 0 and self._curvature is None:
            weights = self._right.T @ (rhs / self._norms) / self._values**2
            return self._spread(self._right @ weights / self._norms)
        _, basis, _ = self._scaled
        return self._spread(basis @ self._divide(basis.T @ rhs, damping))

    @functools.cached_property
    def _scaled(self) -> tuple[Vector, Vector, Vector]:
        """The singular values of A D⁻¹, their directions in x, and b's share in each."""
        ratio = self._norms / self._scale
        left, values, right = svd(self._values[:, None] * self._right.T * ratio)
        return values, right / self._scale[:, None], left.T @ self._b

    def _divide(self, rhs: Vector, damping: float) -> Vector:
        squares = np.maximum(self._scaled[0] ** 2 + damping, math.ulp(0.0))
        if self._curvature is None:
            return rhs / squares
        root = np.sqrt(squares)
        balanced = np.eye(root.size) + self._curvature / np.outer(root, root)
        return np.asarray(np.linalg.solve(balanced, rhs / root) / root)

    def _spread(self, entries: Vector) -> Vector:
        full = np.zeros(self._free.size)
        full[self._free] = entries
        return np.asarray(self.space.part(full))
