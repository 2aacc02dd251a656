"""Built-in problems with constraints, with exact derivatives."""

import math
import numbers

import numpy as np
import scipy.sparse

from tao_constrained.forms import Form
from taofw import Application, InputError
from taofw.plugin import Vector


def hs71() -> Application:
    """Problem 71 of Hock and Schittkowski: four variables, an equation and an inequality."""

    def gradient(x: Vector, out: Vector) -> None:
        a, b, c, d = x
        out[:] = d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)

    def hessian(x: Vector, _: object) -> Vector:
        a, b, c, d = x
        s = 2 * a + b + c
        return np.array([[2 * d, d, d, s], [d, 0, 0, a], [d, 0, 0, a], [s, a, a, 0]])

    sphere = Form(
        name="the sphere",
        lower=40.0,
        upper=40.0,
        function=lambda x: x @ x,
        jacobian=lambda x: 2 * x[None],
        hessian=lambda x, y: 2 * y[0] * np.eye(4),
    )
    product = Form(
        name="the product",
        lower=25.0,
        upper=math.inf,
        function=np.prod,
        jacobian=lambda x: x.prod() / x[None],
        hessian=lambda x, y: y[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)),
    )
    return Application(
        np.array([1.0, 5.0, 5.0, 1.0]),
        objective=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        gradient=gradient,
        hessian=hessian,
        lower=1.0,
        upper=5.0,
        constraints=[sphere, product],
    )


def semilinear_control(size: int = 50, cost: float = 1e-3) -> Application:
    """Optimal control of -Δy - y + y³ = u on a square, with bounds on control u and state y.

    It minimizes ½ ‖y - target‖² + ½ `cost` ‖u‖². x holds u and then y, each on size² points.
    """
    if not (isinstance(size, numbers.Integral) and size >= 1):
        raise InputError(f"size must be a whole number of at least 1, not {size!r}")
    if not 0 <= cost < math.inf:
        raise InputError(f"cost must be finite and not negative, not {cost!r}")
    n, area, points = size * size, 1 / (size + 1) ** 2, np.arange(1, size + 1) / (size + 1)
    bend = points * (points - 1)
    target = np.concatenate((np.zeros(n), 1 + 2 * np.add.outer(bend, bend).ravel()))
    weights = area * np.repeat((cost, 1.0), n)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    identity = scipy.sparse.eye_array(n)
    parts = (-area * identity, scipy.sparse.kronsum(line, line) - area * identity)
    linear = scipy.sparse.hstack(parts, format="csr")

    def on_states(entries: Vector, rows: int) -> object:
        places = np.arange(rows - n, rows), np.arange(n, 2 * n)
        return scipy.sparse.csr_array((area * entries, places), shape=(rows, 2 * n))

    equation = Form(
        name="the state equation",
        lower=0.0,
        upper=0.0,
        function=lambda x: linear @ x + area * x[n:] ** 3,
        jacobian=lambda x: linear + on_states(3 * x[n:] ** 2, n),
        hessian=lambda x, y: on_states(6 * x[n:] * y, 2 * n),
    )
    return Application(
        np.repeat((3.0, 0.0), n),
        objective=lambda x: weights @ (x - target) ** 2 / 2,
        gradient=lambda x, out: weights * (x - target),
        hessian=lambda x, out: scipy.sparse.diags_array(weights, format="csr"),
        lower=np.repeat((1.5, -math.inf), n),
        upper=np.repeat((4.5, 0.185), n),
        constraints=equation,
        grid=(2, size, size),
    )
