"""What a solve learns of its problem; checkpoints hold it."""

from typing import ClassVar

import attrs
import numpy as np

from tao_least_squares.linear.normal_factors import Factored
from taofw.plugin import EPSILON, Vector


@attrs.define(eq=False)
class Learnt:
    extents: Vector
    """Each variable's largest magnitude, or its `x_scale`."""
    norms: Vector
    """The largest norm of each column of the Jacobian."""
    effects: Vector
    """The largest product of a variable and its column's norm."""
    first_residual: float = 0.0
    """The largest, at the start."""
    central: bool = False
    steps: tuple[Vector, ...] = ()
    """Those of the differences."""
    noise: Vector | None = None
    precision: float = EPSILON
    """The noise relative to the residuals and their terms."""
    factored: Factored = attrs.Factory(Factored)
    retired_fields: ClassVar = ("origin", "first_size", "noise_at", "noise_looks")

    @property
    def felt(self) -> Vector:
        """The change of each variable that would matter to the first residuals, but at most 1."""
        has_effect = self.norms > 0
        return np.minimum(self.first_residual / np.where(has_effect, self.norms, np.inf), 1.0)
