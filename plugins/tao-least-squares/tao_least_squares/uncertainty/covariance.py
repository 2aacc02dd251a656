"""The covariance s² (JᵀJ)⁻¹. A parameter that has a share in J's null space gets inf."""

import functools
import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from tao_least_squares.linear.dense import svd
from taofw.plugin import EPSILON, Mask, Vector

DENSE_UP_TO = 1000  # Parameters; a dense covariance then takes 8 MB and about a second.
# Added to a diagonal of ones so that it can be factored; the second if it proves singular. Weaker
# directions count as null, and 1/shift times rounding spills from these into the others.
_SHIFTS = (100 * EPSILON, 1e-11)
_NULL_SHARE = 1e-5  # Of a random vector, after its other parts have been filtered out.
_BLOCK_ROWS = 20_000  # Of a sparse Jacobian, made dense at a time.


@attrs.frozen
class Scatter:
    """Sums over the m residuals, of ψ² and of ψ', where ψ is the loss's derivative."""

    count: int
    squares: float
    slopes: float

    def variance(self, rank: int) -> float:
        """Huber's (1981, section 7.6); for plain squares, Σ r² / (m - rank)."""
        if self.count <= rank or not self.slopes > 0:
            return math.inf
        return self.squares / (self.count - rank) * (self.count / self.slopes) ** 2


def covariance_of(rows: Any, fixed: Mask, scatter: Scatter, accuracy: float) -> "Dense | Sparse":
    """`rows` is J, or any matrix with the same JᵀJ."""
    is_large = scipy.sparse.issparse(rows) and rows.shape[1] > DENSE_UP_TO
    return (Sparse if is_large else Dense)(rows, fixed, scatter, accuracy)


def triangle(rows: Any) -> Vector:
    """R of rows = QR."""
    result = np.zeros((0, rows.shape[1]))
    for first in range(0, rows.shape[0], _BLOCK_ROWS):
        block = rows[first : first + _BLOCK_ROWS]
        block = block.toarray() if scipy.sparse.issparse(block) else block
        result = np.linalg.qr(np.vstack((result, block)), mode="r")
    return result


class Dense:
    """By singular values."""

    def __init__(self, rows: Any, fixed: Mask, scatter: Scatter, accuracy: float) -> None:
        reduced = triangle(rows) * ~fixed
        norms = np.hypot.reduce(reduced, axis=0)
        norms[norms == 0] = 1.0
        _, values, right = svd(reduced / norms)
        kept = values > accuracy * values.max(initial=0.0)
        values, right = values[kept], right[:, kept]
        # Errors in J tilt its null space by their size over the least singular value.
        tilt = min(10 * accuracy / values.min(initial=1.0), 1e-2)
        unknown = (1 - np.sum(right**2, axis=1) > max(tilt**2, 1e3 * EPSILON)) & ~fixed
        variance = scatter.variance(values.size)
        root = right / values / norms[:, None]
        self.matrix = root @ root.T * (variance if variance < math.inf else 0.0)
        unknown |= variance == math.inf
        self.matrix[unknown] = self.matrix[:, unknown] = math.inf
        self.matrix[fixed] = self.matrix[:, fixed] = 0.0
        self.variances: Vector = np.diag(self.matrix)


class Sparse:
    """By a factorization of JᵀJ, of whose inverse only the diagonal is ever formed."""

    def __init__(self, rows: Any, fixed: Mask, scatter: Scatter, accuracy: float) -> None:
        norms = np.sqrt(np.asarray(rows.power(2).sum(axis=0))) * ~fixed
        self._unit = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
        scaled = rows @ scipy.sparse.diags_array(self._unit)
        normal = scipy.sparse.csc_array(scaled.T @ scaled)
        self._scatter, size = scatter, norms.size
        for self._shift in np.maximum(_SHIFTS, 100 * accuracy**2):
            shifts = scipy.sparse.diags_array(np.where(norms > 0, self._shift, 1.0))
            self._factors = scipy.sparse.linalg.splu(
                (normal + shifts).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
            null = np.random.default_rng(0).standard_normal((size, 2))
            for _ in range(6):
                null = self._shift * self._factors.solve(null)
            self._null = np.abs(null).max(axis=1) > _NULL_SHARE
            if not self._null.any():
                break
        self._unknown, self._live = self._null | ((norms == 0) & ~fixed), norms > 0

    @functools.cached_property
    def matrix(self) -> Any:
        """Its products are inf in the entries of undetermined parameters."""
        nullity = round(self._shift * self._diagonal[self._null].sum()) if self._null.any() else 0
        self._variance = self._scatter.variance(int(self._live.sum()) - nullity)
        shape = (self._unit.size,) * 2
        return scipy.sparse.linalg.LinearOperator(shape, self._times, self._times, dtype=float)

    @functools.cached_property
    def variances(self) -> Vector:
        assert self.matrix is not None  # It finds the variance.
        known = np.where(self._live, self._variance, 0.0) * self._diagonal * self._unit**2
        return np.where(self._unknown, math.inf, known)

    @functools.cached_property
    def _diagonal(self) -> Vector:
        from tao_least_squares.uncertainty.selected_inverse import (
            inverse_diagonal,
        )  # It is numba's.

        return inverse_diagonal(self._factors)

    def _times(self, v: Vector) -> Vector:
        v = np.ravel(v)
        if v[self._unknown].any():
            return np.full(v.size, math.inf)
        product = self._variance * self._unit * self._factors.solve(self._unit * v)
        return np.where(self._unknown, math.inf, product)
