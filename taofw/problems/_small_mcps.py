"""Three small complementarity problems with x >= 0, on which simple Newton methods fail."""

import numpy as np

from taofw._linalg.space import Vector
from taofw._problem.application import Application

# The data of the Cournot market of Murphy, Sherali and Soyster.
_UNIT_COSTS = np.array([10.0, 8.0, 6.0, 4.0, 2.0])
_COST_POWERS = 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])
_CAPACITY, _DEMAND, _ELASTICITY = 5.0, 5000.0, 1.1


def kojima_shindo() -> Application:
    """Kojima-Shindo problem: four variables and two solutions, one of them degenerate."""

    def function(x: Vector, F: Vector) -> None:
        a, b, c, d = x
        F[0] = 3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6
        F[1] = 2 * a * a + a + b * b + 10 * c + 2 * d - 2
        F[2] = 3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9
        F[3] = a * a + 3 * b * b + 2 * c + 3 * d - 3

    def jacobian(x: Vector, _: object) -> Vector:
        a, b = x[:2]
        return np.array(
            [
                [6 * a + 2 * b, 2 * a + 4 * b, 1, 3],
                [4 * a + 1, 2 * b, 10, 2],
                [6 * a + b, a + 4 * b, 2, 9],
                [2 * a, 6 * b, 2, 3],
            ]
        )

    return Application(np.zeros(4), function=function, jacobian=jacobian, lower=0.0)


def cournot() -> Application:
    """Cournot market of Murphy, Sherali and Soyster: five firms, and no F for negative outputs."""

    @np.errstate(all="ignore")
    def function(q: Vector, F: Vector) -> None:
        total = q.sum()
        price = (_DEMAND / total) ** (1 / _ELASTICITY)
        marginal_cost = _UNIT_COSTS + (q / _CAPACITY) ** _COST_POWERS
        F[:] = marginal_cost - price * (1 - q / (_ELASTICITY * total))

    @np.errstate(all="ignore")
    def jacobian(q: Vector, _: object) -> Vector:
        total = q.sum()
        price_fall = (_DEMAND / total) ** (1 / _ELASTICITY) / (_ELASTICITY * total)
        cost_rise = _COST_POWERS / _CAPACITY * (q / _CAPACITY) ** (_COST_POWERS - 1)
        by_total = price_fall * (1 - (1 + 1 / _ELASTICITY) * q / total)
        matrix: Vector = np.diag(cost_rise + price_fall) + by_total[:, None]
        return matrix

    return Application(np.full(5, 10.0), function=function, jacobian=jacobian, lower=0.0)


def billups() -> Application:
    """Billups's problem: one variable, and a start at a false minimum of the merit function."""
    return Application(
        np.zeros(1),
        function=lambda x, _: (x - 1) ** 2 - 1.01,
        jacobian=lambda x, _: np.diag(2 * (x - 1)),
        lower=0.0,
    )
