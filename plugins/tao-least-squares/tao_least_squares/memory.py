"""What a solve learns of its problem; checkpoints hold it."""

import math

import attrs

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
    origin: Vector
    """The start."""
    first_residual: float = 0.0
    """The largest, at the start."""
    first_size: float = 0.0
    """The norm of the first residuals and of the terms that they are made of."""
    central: bool = False
    steps: tuple[Vector, ...] = ()
    """Those of the differences."""
    noise: Vector | None = None
    noise_at: float = math.inf
    """The cost where noise was last looked for."""
    noise_looks: int = 0
    """On how many lines it was looked for there."""
    precision: float = EPSILON
    """The noise relative to the residuals and their terms."""
    factored: Factored = attrs.Factory(Factored)
