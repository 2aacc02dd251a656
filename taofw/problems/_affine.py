"""What the linear complementarity problems share."""

from typing import Any

import numpy as np

from taofw._linalg.space import Vector
from taofw._problem.application import Application


def affine_mcp(matrix: Any, offset: Vector, lower: Vector | float) -> Application:
    """The MCP of F(x) = matrix x + offset with x >= lower, started from zero."""
    return Application(
        np.zeros(offset.size),
        function=lambda x, _: matrix @ x + offset,
        jacobian=lambda x, _: matrix,
        lower=lower,
    )
