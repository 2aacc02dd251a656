"""Any installed method as the `method` of `scipy.optimize.minimize`."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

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

_NO_LIMIT = 2**53  # For a limit of infinity: the largest count that a float holds exactly.
_COMPLEX_STEP = 1e-100  # Nothing is subtracted, so it can be too small to leave any error.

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

    Its `options` are `maxiter`, `maxfun` or `maxfev`, `maxcor`, `maxls`, `disp`, `return_all`,
    `gtol` (which, like `tol`, bounds gnorm), `accuracy` as in `minimize`, and ours, such as
    `{"tao_lmm_vectors": 10}`.
    """
    if name is not None:
        registry().find(Kind.METHOD, name)
    return _CustomMethod(name)


@attrs.frozen
class _CustomMethod:
    """What SciPy calls a custom method."""

    name: str | None

    def __call__(self, fun: Function, x0: Any = None, args: Any = (), **given: Any) -> Any:
        if x0 is None:
            raise InputTypeError(
                "taofw's methods need a start, which minimize_scalar does not give: "
                "use scipy.optimize.minimize with an x0 of one entry"
            )
        return _minimize(
            self.name, fun, x0, args=args if isinstance(args, tuple) else (args,), **given
        )

    def lower(self) -> str:
        """`shgo` takes any method for a name, and has this one for those that are functions."""
        return "_custom"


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
    accuracy: float | None = None,
    disp: bool = False,
    return_all: bool = False,
    **options: Any,
) -> Any:
    if options.pop("ftol", None):
        raise InputError("ftol is not offered, since a small change in f proves nothing: use gtol")
    # To SciPy, None means the default.
    ours = {_SCIPY_NAMES.get(name, name): v for name, v in options.items() if v is not None}
    for limit in ("tao_max_its", "tao_max_funcs"):
        if ours.get(limit) == math.inf:
            ours[limit] = _NO_LIMIT
    if hasattr(hess, "update") and hasattr(hess, "get_matrix"):
        hess = None if method is None else _UpdatedHessian(hess, fun, jac, bounds)
    elif isinstance(hess, str) and hess == "cs":
        hess, hessp = None, hessp or _complex_step_product(jac)
    iterates: list[Any] | None = [] if return_all else None
    is_observed = callback is not None or return_all
    result = minimize(
        fun,
        x0,
        args=args,
        jac=jac,
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        constraints=constraints,
        method=method,
        tol=tol if gtol is None else gtol,
        accuracy=accuracy,
        options=ours,
        callback=_observer(callback, iterates) if is_observed else None,
    )
    if disp:
        print(result)
    answer = _as_scipy_result(result)
    if isinstance(hess, _UpdatedHessian):
        answer.nfev, answer.njev = answer.nfev + hess.nfev, answer.njev + hess.njev
    if return_all:
        answer.allvecs = iterates
    return answer


@attrs.define
class _UpdatedHessian:
    """The matrix of a `HessianUpdateStrategy`, updated between the points where it is asked for."""

    strategy: Any
    fun: Function
    jac: Any
    bounds: Any
    nfev: int = 0
    njev: int = 0
    _last: tuple[Any, Any] | None = None

    def __call__(self, x: Any, *args: Any) -> Any:
        if self._last is None:
            self.strategy.initialize(x.size, "hess")
        if self._last is None or not np.array_equal(x, self._last[0]):
            before, self._last = self._last, (x.copy(), self._gradient(x.copy(), args))
            if before is not None:
                self.strategy.update(x - before[0], self._last[1] - before[1])
        return self.strategy.get_matrix()

    def _gradient(self, x: Any, args: tuple[Any, ...]) -> Any:
        if callable(self.jac):
            self.njev += 1
            return np.array(self.jac(x, *args), dtype=float).ravel()
        # A solve without a step yields the gradient, by differences that keep to the bounds.
        at_x = minimize(
            self.fun, x, args=args, jac=self.jac, bounds=self.bounds, options={"tao_max_its": 0}
        )
        self.nfev += at_x.nfev
        return at_x.jac


def _complex_step_product(jac: Any) -> Function:
    """The Hessian's product with v is the imaginary part of the gradient at x + i h v, over h."""
    if not callable(jac):
        raise InputError('hess="cs" needs jac, a function that takes complex numbers')

    def product(x: Any, v: Any, *args: Any) -> Any:
        gradient = np.asarray(jac(x + 1j * _COMPLEX_STEP * v, *args))
        if not np.iscomplexobj(gradient):
            raise InputError('hess="cs" needs a jac that keeps complex numbers; use "3-point"')
        return gradient.imag / _COMPLEX_STEP

    return product


def _observer(callback: Function | None, iterates: list[Any] | None) -> Callable[[Status], None]:
    """SciPy calls back after each iteration, in the style that the parameter's name selects."""
    from scipy.optimize import OptimizeResult

    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not {callback!r:.60}")
    try:
        parameters = set(inspect.signature(callback).parameters) if callback else set()
    except ValueError:  # Some built-in functions have no signature.
        parameters = set()

    def observe(status: Status) -> None:
        if iterates is not None:
            iterates.append(np.array(status.x))
        if status.nit == 0 or callback is None:
            return
        if parameters == {"intermediate_result"}:
            so_far = OptimizeResult(x=status.x, fun=status.fun, nit=status.nit, gnorm=status.gnorm)
            callback(intermediate_result=so_far)
        else:
            callback(status.x)

    return observe


def _as_scipy_result(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    shared = ("x", "fun", "jac", "success", "message", "nit", "nfev", "njev", "nhev")
    extra = ("reason", "method", "gnorm", "error", "lower_duals", "upper_duals")
    fields = {name: getattr(result, name) for name in (*shared, *extra)}
    if result.jac is None:
        del fields["jac"]
    if hasattr(result, "cnorm"):  # maxcv is SciPy's name for it.
        fields |= {name: getattr(result, name) for name in ("cnorm", "multipliers")}
        fields["maxcv"] = result.cnorm
    status = 0 if result.success else _FAILURE_STATUS.get(result.reason, 2)
    return OptimizeResult(status=status, **fields)
