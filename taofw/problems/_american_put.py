"""An American put under Black and Scholes: each step back in time is a complementarity problem.

The option is worth at least its payoff, and where it is worth more its value obeys the PDE.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._problem.application import Application
from taofw.problems._affine import affine_mcp
from taofw.problems._grid import interior_points, require_size

_HIGHEST_PRICE = 4.0  # In strikes: so far out of the money that the put is worth nothing.


def american_put(
    size: int = 399,
    time_step: float = 0.01,
    strike: float = 40.0,
    rate: float = 0.06,
    volatility: float = 0.2,
    later: Any = None,
) -> Application:
    """American put: one implicit Euler step back from the values `later`, or from expiry.

    x holds the values at the share prices 4 `strike` i / (`size` + 1), for i = 1, ..., `size`.
    """
    require_size(size=size)
    positive = {"time_step": time_step, "strike": strike, "volatility": volatility}
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}")
    if not 0 <= rate < math.inf:
        raise InputError(f"rate must be a number >= 0, not {rate!r}")
    payoff = strike * np.maximum(1 - _HIGHEST_PRICE * interior_points(size), 0.0)
    later = payoff if later is None else np.array(later, dtype=np.float64)
    if later.shape != (size,):
        raise InputError(f"later must hold {size} values, one a price, not shape {later.shape}")
    index = np.arange(1.0, size + 1)
    diffusion, drift = (volatility * index) ** 2 / 2, rate * index / 2
    down, up = time_step * (diffusion - drift), time_step * (diffusion + drift)
    bands = [-down[1:], 1 + time_step * rate + down + up, -up[:-1]]
    offset = -later
    offset[0] -= down[0] * strike  # On a worthless share the put is exercised at once.
    matrix = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(size, size), format="csr")
    app = affine_mcp(matrix, offset, payoff)
    app.x0, app.grid = later.copy(), (size,)
    return app
