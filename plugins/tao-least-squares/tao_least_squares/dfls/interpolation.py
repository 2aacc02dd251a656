"""The points through which a linear model of each residual passes."""

import attrs
import numpy as np

from taofw.plugin import Vector


@attrs.define(eq=False)
class Samples:
    """Rows of `points` are whole, and rows of `residuals` this rank's. The first is the best.

    Only variables that can move have a `scale` above 0. Distances are in its units.
    """

    points: Vector
    residuals: Vector
    scale: Vector

    @property
    def missing(self) -> int:
        return int(np.count_nonzero(self.scale)) + 1 - len(self.points)

    def offsets(self, points: Vector) -> Vector:
        """From the best point, in the movable variables."""
        movable = self.scale > 0
        return np.asarray((points - self.points[0])[..., movable] / self.scale[movable])

    def distances(self) -> Vector:
        return np.asarray(np.linalg.norm(self.offsets(self.points), axis=1))

    def lagrange(self) -> Vector:
        """Column k is the gradient of the function that is 1 at point k + 1 and 0 at the others."""
        offsets = self.offsets(self.points[1:])
        lengths = np.linalg.norm(offsets, axis=1)
        return np.asarray(np.linalg.pinv(offsets / lengths[:, None], rcond=1e-13) / lengths)

    def jacobian(self) -> Vector:
        movable, rows = self.scale > 0, np.zeros((self.residuals.shape[1], self.scale.size))
        slopes = self.lagrange() @ (self.residuals[1:] - self.residuals[0])
        rows[:, movable] = slopes.T / self.scale[movable]
        return rows

    def least_needed(self, x: Vector, radius: float, *, is_best: bool) -> int:
        """The point for `x` to replace: a far one, if the rest still span well (Powell 2009)."""
        shares = self.offsets(x) @ self.lagrange()
        shares = np.abs(np.append(1 - shares.sum() if is_best else 0.0, shares))
        centre = self.offsets(x) if is_best else 0.0
        distances = np.linalg.norm(self.offsets(self.points) - centre, axis=1)
        return int(np.argmax(shares * np.maximum(distances / radius, 1.0) ** 4))

    def put(self, index: int, x: Vector, residual: Vector, *, is_best: bool) -> None:
        if index == len(self.points):
            self.points = np.vstack((self.points, x))
            self.residuals = np.vstack((self.residuals, residual))
        self.points[index], self.residuals[index] = x, residual
        if is_best:
            for table in (self.points, self.residuals):
                table[[0, index]] = table[[index, 0]]
