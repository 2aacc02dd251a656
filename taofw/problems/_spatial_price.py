"""A spatial price equilibrium: regions trade one good until no shipment would make a profit.

A tariff on the value of imports keeps this from being the optimality system of any objective.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw.problems._grid import require_size

_PRICE_SCALE = 2.0  # Part of the model: the rise in price that divides demand by e.


def spatial_price(size: int = 10, tariff: float = 0.1) -> Application:
    """Spatial price equilibrium of `size` regions, with a tariff on imports.

    x >= 0 holds the `size`² shipments by origin and then destination, the producers' prices
    and the consumers' prices.
    """
    require_size(size=size)
    if not 0 <= tariff < math.inf:
        raise InputError(f"tariff must be a number >= 0, not {tariff!r}")
    east, north, supply_slope, appetite = np.random.default_rng(0).uniform(size=(size, 4)).T
    supply_slope, appetite = 1 + 9 * supply_slope, 5 + 20 * appetite
    freight = np.hypot(east[:, None] - east, north[:, None] - north).ravel()
    markup = 1 + tariff * (1 - np.eye(size)).ravel()
    ones, identity = np.ones((size, 1)), scipy.sparse.eye_array(size)
    origin, destination = scipy.sparse.kron(identity, ones), scipy.sparse.kron(ones, identity)
    # Rows: the loss on a shipment, the unsold supply, and the deliveries, less demand below.
    linear = scipy.sparse.block_array(
        [
            [None, scipy.sparse.diags_array(markup) @ origin, -destination],
            [-origin.T, scipy.sparse.diags_array(supply_slope), None],
            [destination.T, None, None],
        ],
        format="csr",
    )

    def demand(x: Vector) -> Vector:
        return np.concatenate(
            [np.zeros(x.size - size), appetite * np.exp(-x[-size:] / _PRICE_SCALE)]
        )

    def function(x: Vector, F: Vector) -> None:
        F[:] = linear @ x - demand(x)
        F[: size * size] += markup * freight

    def jacobian(x: Vector, _: object) -> Any:
        return linear + scipy.sparse.diags_array(demand(x) / _PRICE_SCALE)

    return Application(np.zeros(size * (size + 2)), function=function, jacobian=jacobian, lower=0.0)
