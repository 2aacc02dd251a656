"""The points through which a linear model of each residual passes."""

import attrs
import numpy as np

from taofw.plugin import Vector

_SPARES = 2  # For each point. From 1 to 4 do equally well on Moré and Wild's problems.


@attrs.define(eq=False)
class Samples:
    """Rows of `points` are whole, and rows of `residuals` this rank's. The first is the best.

    Only variables that can move have a `scale` above 0. Distances are in its units.
    """

    points: Vector
    residuals: Vector
    scale: Vector
    spare_points: Vector
    """Those that were replaced last, newest first."""
    spare_residuals: Vector

    @staticmethod
    def around(x: Vector, residual: Vector, scale: Vector) -> "Samples":
        points, residuals = np.array([x]), np.array([residual])
        return Samples(points, residuals, scale, points[:0], residuals[:0])

    def forget(self) -> None:
        """All but the best point."""
        self.points, self.residuals = self.points[:1], self.residuals[:1]
        self.spare_points, self.spare_residuals = self.points[:0], self.residuals[:0]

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

    def jacobian(self, second_order: Vector | float = 0.0) -> Vector:
        """Of the models, given the part of the residuals at the points that is not linear."""
        movable, rows = self.scale > 0, np.zeros((self.residuals.shape[1], self.scale.size))
        slopes = self.lagrange() @ (self.residuals[1:] - self.residuals[0] - second_order)
        rows[:, movable] = slopes.T / self.scale[movable]
        return rows

    def least_needed(self, x: Vector, radius: float, *, is_best: bool) -> int:
        """The point for `x` to replace: a far one, if the rest still span well (Powell 2009)."""
        shares = self.offsets(x) @ self.lagrange()
        shares = np.abs(np.append(1 - shares.sum() if is_best else 0.0, shares))
        centre = self.offsets(x) if is_best else 0.0
        distances = np.linalg.norm(self.offsets(self.points) - centre, axis=1)
        return int(np.argmax(shares * np.maximum(distances / radius, 1.0) ** 4))

    def best_spanning(
        self, index: int, radius: float, slope: Vector, lower: Vector, upper: Vector
    ) -> Vector:
        """A replacement for a point, where its Lagrange function is large; downhill if possible."""
        gradient, best = self.lagrange()[:, index - 1], self.points[0]
        move = np.zeros_like(best)
        move[self.scale > 0] = radius * gradient / (np.linalg.norm(gradient) or 1.0)
        move *= -self.scale if slope @ (self.scale * move) > 0 else self.scale
        down, up = np.clip(best + move, lower, upper), np.clip(best - move, lower, upper)
        spans = np.abs(self.offsets(np.array([down, up])) @ gradient)
        return np.asarray(down if spans[0] >= spans[1] / 2 else up)

    def put(self, index: int, x: Vector, residual: Vector, *, is_best: bool) -> None:
        if index == len(self.points):
            self.points = np.vstack((self.points, x))
            self.residuals = np.vstack((self.residuals, residual))
        else:
            most = _SPARES * len(self.points)
            self.spare_points = np.vstack((self.points[index], self.spare_points))[:most]
            self.spare_residuals = np.vstack((self.residuals[index], self.spare_residuals))[:most]
        self.points[index], self.residuals[index] = x, residual
        if is_best:
            for table in (self.points, self.residuals):
                table[[0, index]] = table[[index, 0]]
