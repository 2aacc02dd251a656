"""One call for each class of problem, with the conventions of `scipy.optimize`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._api.keywords import application_with
from taofw._errors import InputError, InputTypeError
from taofw._options.parse import OptionsLike, parse_options
from taofw._plugins.registry import Kind, registry
from taofw._problem.application import Application, Callback
from taofw._problem.result import Result, Status
from taofw._solver.agreement import refusing_together
from taofw._solver.solver import Solver

Function = Callable[..., Any]

_DIFFERENCE_FORMULAS = {"2-point": "forward", "3-point": "central"}
DIFFERENCE_ORDERS = {"2-point": 1, "3-point": 2}


def minimize(
    fun: Function,
    x0: Any,
    *,
    args: Any = (),
    jac: Function | bool | str | None = None,
    hess: Function | str | None = None,
    hessp: Function | None = None,
    lower: Any = None,
    upper: Any = None,
    bounds: Any = None,
    method: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    accuracy: float | None = None,
    options: OptionsLike = None,
    callback: Callable[[Status], object] | None = None,
    sparsity: Any = None,
    inner_product: Any = None,
    constraints: Any = (),
    x_scale: Any = None,
    near_null_space: Any = None,
    **fields: Any,
) -> Result:
    """Minimize `fun(x, *args)` from `x0`, within bounds if there are any.

    `jac` is a function for the gradient, or True if `fun` returns (f, gradient). `hess` returns
    a dense, sparse or matrix-free Hessian; `hessp(x, v, *args)` its product with v. Derivatives
    that the method needs and that are missing come from finite differences, which `sparsity`,
    the Hessian's pattern, makes cheap. The solve stops at gnorm <= `tol` or at
    gnorm <= `rtol` * gnorm(x0); without either, at a test that holds in any units, of which
    `accuracy` is the relative accuracy that it asks of x.
    `constraints` are one or a list of SciPy's, and `x_scale` is each variable's typical size.
    The columns of `near_null_space`, such as rigid body modes, help multigrid with the Hessian.
    Further keywords are `fields` of a plugin's class of problems; `args` does not go to those.
    """
    with refusing_together(x0, lower, upper):
        app = new_application(x0, lower, upper, bounds, application_with(minimize, fields))
        app.sparsity, app.inner_product, app.x_scale = sparsity, inner_product, x_scale
        app.constraints, app.near_null_space = _unless_empty(constraints), near_null_space
        table = parse_options(options)
        jac = _plain_switch(jac)
        if jac is True:
            app.objective_and_gradient = _returning_pair(_adapt(fun, "fun", args))
        else:
            app.objective = _adapt(fun, "fun", args, inputs=1)
            if isinstance(jac, str) and jac in _DIFFERENCE_FORMULAS:
                table = {"tao_fdgrad_type": _DIFFERENCE_FORMULAS[jac], **table}
            elif jac is not None and jac is not False:
                app.gradient = _adapt(jac, "jac", args)
        if isinstance(hess, str) and hess in DIFFERENCE_ORDERS:
            table = {"tao_fd_order": DIFFERENCE_ORDERS[hess], **table}
        elif hess is not None:
            app.hessian = _adapt(hess, "hess", args)
        if hessp is not None:
            app.hessian_product = _adapt(hessp, "hessp", args, inputs=2)
    return Solver(
        method, tol=tol, rtol=rtol, accuracy=accuracy, options=table, callback=callback
    ).solve(app)


def solve_qp(
    A: Any,
    c: Any,
    *,
    x0: Any = None,
    lower: Any = None,
    upper: Any = None,
    bounds: Any = None,
    method: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    accuracy: float | None = None,
    options: OptionsLike = None,
    callback: Callable[[Status], object] | None = None,
    constraints: Any = (),
    near_null_space: Any = None,
    **fields: Any,
) -> Result:
    """Minimize ½ xᵀAx + cᵀx within bounds, for a symmetric positive semidefinite `A`.

    `A` is dense, sparse or matrix-free. The other arguments are those of `minimize`.
    """
    with refusing_together(x0, c, lower, upper, A):
        if c is None:
            raise InputTypeError("c must be a vector, not None; give zeros for no linear term")
        app = new_application(c, lower, upper, bounds, application_with(solve_qp, fields))
        app.x0, app.matrix, app.linear_term = x0, A, c
        app.constraints, app.near_null_space = _unless_empty(constraints), near_null_space
        table = parse_options(options)
    return Solver(
        method, tol=tol, rtol=rtol, accuracy=accuracy, options=table, callback=callback
    ).solve(app)


def solve_mcp(
    F: Function,
    x0: Any = None,
    *,
    args: Any = (),
    jac: Function | bool | None = None,
    lower: Any = None,
    upper: Any = None,
    bounds: Any = None,
    method: str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    accuracy: float | None = None,
    options: OptionsLike = None,
    callback: Callable[[Status], object] | None = None,
    sparsity: Any = None,
    x_scale: Any = None,
    **fields: Any,
) -> Result:
    """Find x within the bounds where Fᵢ(x) is >= 0 at a lower bound, <= 0 at an upper, else 0.

    `jac` returns the Jacobian, dense, sparse or matrix-free, or is True if `F` returns both.
    Without `x0` the start is zero, of the size of a bound. The rest is as in `minimize`.
    """
    with refusing_together(x0, lower, upper):
        app = new_application(x0, lower, upper, bounds, application_with(solve_mcp, fields))
        app.sparsity, app.x_scale = sparsity, x_scale
        app.function, app.jacobian = function_and_jacobian(F, "F", jac, args)
        table = parse_options(options)
    return Solver(
        method, tol=tol, rtol=rtol, accuracy=accuracy, options=table, callback=callback
    ).solve(app)


def methods() -> list[str]:
    """The names of the installed methods."""
    return registry().names(Kind.METHOD)


def new_application(
    x0: Any, lower: Any, upper: Any, bounds: Any, make: Callable[..., Application] = Application
) -> Application:
    if bounds is not None:
        if lower is not None or upper is not None:
            raise InputError("give either bounds, or lower and upper, not both")
        lower, upper = _split_bounds(bounds)
        if x0 is not None:  # As in SciPy, a single value stands for all variables.
            lower, upper = map(_single_as_number, (lower, upper))
    return make(x0, lower=lower, upper=upper, finite_differences=True)


def function_and_jacobian(
    function: Any, name: str, jac: Any, args: Any
) -> tuple[Function, Callback]:
    """An application's routines for a vector function, whose `jac` may be True or missing."""
    adapted, jac = _adapt(function, name, args), _plain_switch(jac)
    if jac is True:
        both = _FunctionWithJacobian(_returning_pair(adapted))
        return both.function, both.jacobian
    return adapted, None if jac is None or jac is False else _adapt(jac, "jac", args)


def _split_bounds(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    try:
        pairs = [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a scipy.optimize.Bounds or one (min, max) pair for each variable; "
            "for two vectors or numbers use lower and upper"
        ) from None
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _single_as_number(side: Any) -> Any:
    single = len(side) == 1 if isinstance(side, list) else getattr(side, "shape", ()) == (1,)
    return side[0] if single else side


def _unless_empty(constraints: Any) -> Any:
    return None if isinstance(constraints, tuple | list) and not constraints else constraints


def _plain_switch(jac: Any) -> Any:
    return bool(jac) if isinstance(jac, np.bool_) else jac


def _adapt(routine: Any, name: str, args: Any, inputs: int = 1) -> Function:
    """A routine that returns its value, as an `Application` calls it."""
    if not callable(routine):
        raise InputTypeError(f"{name} must be a function, not {routine!r:.60}")
    extra = args if isinstance(args, tuple) else (args,)

    def adapted(*arguments: Any) -> Any:
        value = routine(*arguments[:inputs], *extra)
        if value is None:
            raise InputTypeError(f"{name} returned None: it must return its value")
        return value

    return adapted


class _FunctionWithJacobian:
    """Keeps the Jacobian that came with the latest F, which is nearly always the one asked for."""

    def __init__(self, both: Function) -> None:
        self._both = both
        self._x: Any = None
        self._matrix: Any = None

    def function(self, x: Any, out: Any) -> Any:
        self._x, at = None, x.copy()
        value, self._matrix = self._both(x, out)
        self._x = at
        return value

    def jacobian(self, x: Any, out: Any) -> Any:
        same = np.array_equal if isinstance(x, np.ndarray) else type(x).equal
        if self._x is None or not same(x, self._x):
            self.function(x, out)
        return self._matrix


def _returning_pair(routine: Function) -> Function:
    def adapted(x: Any, out: Any) -> tuple[Any, Any]:
        pair = routine(x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputTypeError("with jac=True the function must return (value, derivative)")
        return pair[0], pair[1]

    return adapted
