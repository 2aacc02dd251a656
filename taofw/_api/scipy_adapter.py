"""Any installed method as the `method` of `scipy.optimize.minimize`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from taofw._api.functions import Function, minimize
from taofw._errors import InputError, InputTypeError
from taofw._plugins.registry import Kind, registry
from taofw._problem.result import Result, Status
from taofw._reasons import Reason

# The options of SciPy's L-BFGS-B and Nelder-Mead that mean the same as one of ours.
_SCIPY_NAMES = {
    "maxiter": "tao_max_its",
    "maxfun": "tao_max_funcs",
    "maxfev": "tao_max_funcs",
    "maxcor": "tao_lmm_vectors",
    "maxls": "tao_ls_maxfev",
}

# The codes of SciPy's BFGS; every other failure is 2, its code for a search that cannot go on.
_FAILURE_STATUS = {
    Reason.DIVERGED_MAXITS: 1,
    Reason.DIVERGED_MAXFCN: 1,
    Reason.DIVERGED_MAXTIME: 1,
    Reason.DIVERGED_NAN: 3,
    Reason.DIVERGED_USER: 99,
}


def scipy_method(name: str | None = None) -> Callable[..., Any]:
    """The method `name`, or the best for the problem, for `scipy.optimize.minimize(method=...)`.

    Its `options` are `maxiter`, `maxfun` or `maxfev`, `maxcor`, `maxls`, `disp`, `gtol` (which,
    like `tol`, bounds gnorm), and any of ours, such as `{"tao_lmm_vectors": 10}`.
    """
    if name is not None:
        registry().find(Kind.METHOD, name)
    return functools.partial(_minimize, name)


def _minimize(
    method: str | None,
    fun: Function,
    x0: Any,
    *,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    if constraints:
        raise InputError(
            "taofw's methods take bounds but no other constraints: use SciPy's SLSQP or "
            "trust-constr, or pose the optimality conditions to taofw.solve_mcp"
        )
    if options.pop("ftol", None):
        raise InputError("ftol is not offered, since a small change in f proves nothing: use gtol")
    # To SciPy, None means the default.
    ours = {_SCIPY_NAMES.get(name, name): v for name, v in options.items() if v is not None}
    result = minimize(
        fun,
        x0,
        args=args,
        jac=jac,
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        method=method,
        tol=tol if gtol is None else gtol,
        options=ours,
        callback=None if callback is None else _observer(callback),
    )
    if disp:
        print(result)
    return _as_scipy_result(result)


def _observer(callback: Function) -> Callable[[Status], None]:
    """SciPy calls back after each iteration, in the style that the parameter's name selects."""
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise InputTypeError(f"callback must be a function, not {callback!r:.60}")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def observe(status: Status) -> None:
        if status.nit == 0:
            return
        if wants_result:
            so_far = OptimizeResult(x=status.x, fun=status.fun, nit=status.nit, gnorm=status.gnorm)
            callback(intermediate_result=so_far)
        else:
            callback(status.x)

    return observe


def _as_scipy_result(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    shared = ("x", "fun", "jac", "success", "message", "nit", "nfev", "njev", "nhev")
    extra = ("reason", "method", "gnorm", "lower_duals", "upper_duals")
    fields = {name: getattr(result, name) for name in (*shared, *extra)}
    if result.jac is None:
        del fields["jac"]
    status = 0 if result.success else _FAILURE_STATUS.get(result.reason, 2)
    return OptimizeResult(status=status, **fields)
