"""A better Jacobian, from points that the linear models no longer need.

A linear model's slope is off by the curvature over its points. So each residual is given the least
Hessian, in Frobenius's norm, that explains what its linear model misses at the spare points (the
models of Powell 2004). That costs no evaluation, and needs no care for the spares' geometry.
"""

import numpy as np

from tao_least_squares.dfls.interpolation import Samples
from taofw.plugin import Vector

_REACH = 10.0  # The offset at which third-order terms match the second: a variable's own size.
_RIDGE = 1e-4  # Spares that say the same to two digits count as one.


class Curvature:
    """Residual i has the second-order term Σₖ weights[k, i] (yₖ·s)², with yₖ a point's offset."""

    def __init__(self, samples: Samples) -> None:
        self._samples, size = samples, len(samples.points) - 1
        self._offsets = y = samples.offsets(np.vstack((samples.points[1:], samples.spare_points)))
        changes = np.vstack((samples.residuals[1:], samples.spare_residuals)) - samples.residuals[0]
        # Each row takes, from values at all points, what the linear model misses at one spare.
        misses = np.hstack((-y[size:] @ samples.lagrange(), np.eye(len(y) - size)))
        squares, third_order = (y @ y.T) ** 2, np.linalg.norm(y, axis=1) ** 3 / _REACH
        gram = misses @ (squares + np.diag(third_order**2)) @ misses.T
        diagonal = np.diag(gram)
        unit = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(gram)), where=diagonal > 0)
        misses = unit[:, None] * misses
        gram = np.nan_to_num(unit[:, None] * gram * unit) + _RIDGE * np.eye(unit.size)
        self._weights = misses.T @ np.linalg.solve(gram, misses @ changes)
        self.jacobian = samples.jacobian(squares[:size] @ self._weights)
        """At the best point."""

    def change(self, x: Vector) -> Vector:
        """Of the residuals, from the best point to `x`."""
        second_order = (self._offsets @ self._samples.offsets(x)) ** 2 @ self._weights
        return np.asarray(self.jacobian @ (x - self._samples.points[0]) + second_order)
