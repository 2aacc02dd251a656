"""The equations that a Newton step works on: those of the MCP, scaled and perhaps perturbed."""

import attrs

from tao_mcp import fischer_burmeister
from taofw.plugin import Box, Operator, Point, Vector


@attrs.frozen(eq=False)
class Equations:
    """Φ(x) = 0 for the function G(x) = scale F(x) + pull (x - centre)."""

    box: Box
    scale: Vector
    pull: float = 0.0
    centre: Vector | None = None

    def function(self, point: Point) -> Vector:
        scaled = self.scale * point.gradient
        return scaled if self.centre is None else scaled + self.pull * (point.x - self.centre)

    def residual(self, point: Point) -> Vector:
        return fischer_burmeister.residual(self.box, point.x, self.function(point))

    def norm(self, point: Point) -> float:
        return self.box.space.norm(self.residual(point))

    def linearize(self, point: Point, jacobian: Operator, row_sizes: Vector) -> "Linearization":
        """The Newton model at `point`, where F has this Jacobian."""
        x, G = point.x, self.function(point)
        p, q = fischer_burmeister.weights(
            self.box, x, G, lambda v: self.scale * jacobian.multiply(v) + self.pull * v
        )
        residual = fischer_burmeister.residual(self.box, x, G)
        shift, row_scale = p + self.pull * q, q * self.scale
        return Linearization(self, point, residual, shift, row_scale, jacobian, row_sizes)


@attrs.frozen(eq=False)
class Linearization:
    """Φ(x + d) ≈ residual - M d, with M = diag(shift) + diag(row_scale) jacobian."""

    equations: Equations
    point: Point
    residual: Vector
    shift: Vector
    row_scale: Vector
    jacobian: Operator
    row_sizes: Vector
    """Of the Jacobian."""

    def multiply(self, v: Vector) -> Vector:
        return self.shift * v + self.row_scale * self.jacobian.multiply(v)

    def downhill(self) -> Vector:
        """-∇Ψ = MᵀΦ; or Φ itself, which descends for a monotone F, if there is no transpose."""
        if not self.jacobian.has_transpose:
            return self.residual
        coupled = self.jacobian.multiply_transposed(self.row_scale * self.residual)
        return self.shift * self.residual + coupled
