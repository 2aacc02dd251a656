"""The Gauss-Newton model ½‖b + A p‖² of the cost, where A is the Jacobian J with weighted rows."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from taofw.plugin import LinearMap, Space, Vector

_SKETCHES = 8  # Random products that tell the norms of a matrix-free Jacobian, to about 25%.
_SMALL_COLUMNS, _SMALL_ENTRIES = 100, 2e6  # Up to here, a dense QR costs milliseconds.


class LinearModel:
    """`pull` is the cost's derivative in each residual, and `curvature` the model's second one.

    `accuracy` is the relative error of J's columns: directions weaker than that do not count.
    """

    def __init__(
        self, jacobian: LinearMap, pull: Vector, curvature: Vector, accuracy: float
    ) -> None:
        self.jacobian, self.accuracy = jacobian, accuracy
        self.space, self.range = jacobian.domain, jacobian.range
        self.root = np.sqrt(curvature)
        self.b = np.divide(pull, self.root, out=np.zeros_like(pull), where=self.root > 0)
        self.gradient = jacobian.multiply_transposed(pull)
        columns = self.space.size
        small = columns <= _SMALL_COLUMNS and columns * self.range.size <= _SMALL_ENTRIES
        self.is_dense = jacobian.has_entries and (small or not jacobian.is_sparse)

    def multiply(self, p: Vector) -> Vector:
        return self.root * self.jacobian.multiply(p)

    def multiply_transposed(self, v: Vector) -> Vector:
        return self.jacobian.multiply_transposed(self.root * v)

    def fall(self, p: Vector) -> float:
        """By how much the model falls over the step `p`."""
        change = self.multiply(p)
        return -self.space.sum(self.gradient.dot(p) + 0.5 * change.dot(change))

    @functools.cached_property
    def norms(self) -> Vector:
        """Of A's columns."""
        return self.column_norms(np.ones_like(self.root))

    def column_norms(self, factors: Vector) -> Vector:
        """Of diag(factors) A."""
        factors = factors * self.root
        largest = self.range.max(np.abs(factors)) or 1.0  # So that the squares stay in range.
        factors /= largest
        if self.jacobian.has_entries:
            squares = self.range.sum_each(self._squares.T @ (factors * factors))
            return largest * np.sqrt(np.asarray(self.space.part(squares)))
        return largest * _sketch(self.jacobian.multiply_transposed, self.range, factors)

    def row_norms(self, factors: Vector) -> Vector:
        """Of J diag(factors)."""
        if self.jacobian.has_entries:
            return np.sqrt(np.asarray(self._squares @ self.space.whole(factors * factors)))
        return _sketch(self.jacobian.multiply, self.space, factors)

    @functools.cached_property
    def triangle(self) -> tuple[Vector, Vector]:
        """R and Qᵀb of A = QR, whole on every rank; each rank first reduces its own rows."""
        rows, size = self.jacobian.rows, self.space.size
        block = np.empty((self.b.size, size + 1), order="F")
        block[:, :size] = rows.toarray() if self.jacobian.is_sparse else rows
        block[:, :size] *= self.root[:, None]
        block[:, size] = self.b
        block = _reduced(block)
        if self.range.ranks > 1:
            block = _reduced(np.vstack(self.range.gather(block)))
        return block[:size, :size], block[:size, size]

    @functools.cached_property
    def _squares(self) -> Any:
        rows = self.jacobian.rows
        return rows.power(2) if self.jacobian.is_sparse else rows * rows


def _reduced(block: Vector) -> Vector:
    if not block.size:
        return block
    return np.asarray(scipy.linalg.qr(block, mode="raw", overwrite_a=True, check_finite=False)[1])


def _sketch(product: Any, source: Space, factors: Vector) -> Vector:
    # Uniform entries have a mean square of 1/3, and unlike signs they never cancel exactly.
    squares = sum(product(factors * source.noise(seed)) ** 2 for seed in range(_SKETCHES))
    return np.asarray(np.sqrt(3 / _SKETCHES * squares))
