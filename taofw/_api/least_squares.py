"""The call for least squares, with the conventions of `scipy.optimize.least_squares`."""

from collections.abc import Callable
from typing import Any

from taofw._api.functions import DIFFERENCE_ORDERS, Function, function_and_jacobian, new_application
from taofw._api.keywords import application_with
from taofw._errors import InputError
from taofw._options.parse import OptionsLike, parse_options
from taofw._problem.result import Status
from taofw._solver.agreement import refusing_together
from taofw._solver.solver import Solver


def least_squares(
    fun: Function,
    x0: Any,
    *,
    args: Any = (),
    jac: Function | bool | str | None = None,
    sparsity: Any = None,
    loss: str | Function = "linear",
    f_scale: float = 1.0,
    lower: Any = None,
    upper: Any = None,
    bounds: Any = None,
    method: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    accuracy: float | None = None,
    options: OptionsLike = None,
    callback: Callable[[Status], object] | None = None,
    x_scale: Any = None,
    **fields: Any,
) -> Any:
    """Minimize ½ Σ ρ(rᵢ²) from `x0`, where r = `fun(x, *args)`. It needs tao-least-squares.

    `jac` returns the Jacobian of r, dense, sparse or matrix-free, or is True if `fun` returns
    both. Without it, differences are used, which its `sparsity` makes cheap. `loss` names ρ:
    linear, soft_l1, huber, cauchy or arctan; residuals beyond `f_scale` count as outliers.
    `bounds` is SciPy's pair (lower, upper). The rest is as in `minimize`.

    The `Result` also has `residual`, `jacobian`, `covariance` and `standard_errors`.
    """
    with refusing_together(x0, lower, upper):
        sides = None if bounds is None else Sides(bounds)
        app = new_application(x0, lower, upper, sides, application_with(least_squares, fields))
        app.sparsity, app.loss, app.f_scale = sparsity, loss, f_scale
        app.x_scale = None if isinstance(x_scale, str) and x_scale == "jac" else x_scale
        table = parse_options(options)
        if isinstance(jac, str) and jac in DIFFERENCE_ORDERS:
            table, jac = {"tao_fd_order": DIFFERENCE_ORDERS[jac], **table}, None
        app.residual, app.jacobian = function_and_jacobian(fun, "fun", jac, args)
    return Solver(
        method, tol=tol, rtol=rtol, accuracy=accuracy, options=table, callback=callback
    ).solve(app)


class Sides:
    """`scipy.optimize.Bounds` from itself, or from a pair (lower, upper)."""

    def __init__(self, bounds: Any) -> None:
        try:
            self.lb, self.ub = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        except (TypeError, ValueError):
            raise InputError(
                "the bounds of least_squares are a pair (lower, upper), as in SciPy's, or a "
                "scipy.optimize.Bounds; not one pair for each variable"
            ) from None
