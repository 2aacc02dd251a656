"""The JAX function θ -> x, whose derivative is the sensitivity of the solve."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from taofw._api.autodiff import import_jax
from taofw._api.differentiable.callback import call_host
from taofw._api.differentiable.host import START, Call, Host
from taofw._api.differentiable.posing import Complementing, Fitting, Minimizing, Posing
from taofw._api.functions import minimize, new_application, solve_mcp
from taofw._api.keywords import application_with
from taofw._api.least_squares import Sides, least_squares
from taofw._errors import InputError, InputTypeError, SensitivityError
from taofw._linalg.backend import real_array
from taofw._solver.solver import Solver

Function = Callable[..., Any]

_OF_SOLVER = ("method", "tol", "rtol", "accuracy", "options", "callback")
_DERIVATIVES = ("jac", "hess", "hessp")


def differentiable(
    solve: Function, fun: Function, x0: Any, *, hold_weak: bool = False, **arguments: Any
) -> Function:
    """The solution of `solve(fun, x0, **arguments)` as a JAX function `x(θ, lower=, upper=)`.

    `solve` is `minimize`, `solve_mcp` or `least_squares`. `fun(x, θ)` and the functions of any
    constraints are written with `jax.numpy`, and θ is any pytree of arrays. The function has first
    derivatives in θ and in the bounds, and works under `jit`, `grad`, `jacrev`, `jacfwd` and
    `vmap`. If the solve fails or there is no derivative, it raises `SensitivityError`; JAX wraps
    that in an error of its own under `jit` and `vmap`. `hold_weak` is as in `Solver.sensitivity`.
    """
    jax = import_jax()
    _check(solve, fun, x0, arguments)
    known = inspect.signature(solve).parameters.values()
    further = arguments.keys() - {p.name for p in known if p.kind is p.KEYWORD_ONLY}
    make = application_with(solve, {name: arguments.pop(name) for name in sorted(further)})
    settings = {name: arguments.pop(name) for name in _OF_SOLVER if name in arguments}
    Solver(**settings)  # Bad settings are refused now, and not inside a compiled function.
    lower, upper = _bounds(solve, x0, arguments)
    shape = x0.shape if isinstance(x0, jax.Array) else real_array(x0, "x0").shape
    posing = _posing(jax, solve, fun, shape, arguments)
    if isinstance(arguments.get("x_scale"), str) and solve is least_squares:
        del arguments["x_scale"]  # SciPy's "jac" asks for what is done anyway.

    # JAX's arrays may be traced, so they go with each call. Others stay in float64.
    own = {"x0": x0, "lower": lower, "upper": upper}
    carried = {name: side for name, side in own.items() if isinstance(side, jax.Array)}
    fixed = {name: _flat(side, shape) for name, side in own.items() if name not in carried}
    application = functools.partial(make, **arguments, **fixed)
    host = Host(jax, posing, application, functools.partial(Solver, **settings), hold_weak)
    implicit = _implicit_function(jax, host, int(np.prod(shape)))

    def solution(theta: Any, /, *, lower: Any = None, upper: Any = None) -> Any:
        given = {"lower": lower, "upper": upper}
        sides = carried | {name: side for name, side in given.items() if side is not None}
        arrays = [_spread(jax, sides[n], shape, n) if n in sides else None for n in own]
        leaves, structure = jax.tree.flatten(theta)
        return implicit(Call(structure), *arrays, *map(jax.numpy.asarray, leaves)).reshape(shape)

    return solution


def _implicit_function(jax: Any, host: Host, size: int) -> Any:
    """x as a function of a `Call` and its arrays, with the rule for its derivative."""

    def like_x() -> Any:
        return jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(np.float64))

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def solution(call: Call, *arrays: Any) -> Any:
        return call_host(jax, functools.partial(host.solve, call), like_x(), arrays)

    def derivative(call: Call, arrays: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        varied = [i for i, t in enumerate(tangents) if i != START and _varies(jax, t)]
        if not varied:
            return solution(call, *arrays), jax.numpy.zeros(size, like_x().dtype)
        call = Call(call.structure, tuple(varied))
        arrays = [_only_once(jax)(a) if isinstance(a, jax.core.Tracer) else a for a in arrays]
        x = call_host(jax, functools.partial(host.solve_for_derivatives, call), like_x(), arrays)
        changes = [tangents[i] for i in varied]
        like_changes = [jax.ShapeDtypeStruct(arrays[i].shape, arrays[i].dtype) for i in varied]

        # Both take x only so that they come after its solve.
        def forward(changes: list[Any]) -> Any:
            routine = functools.partial(host.forward, call)
            return call_host(jax, lambda *a: routine(*a[1:]), like_x(), x, arrays, changes)

        def adjoint(weights: Any) -> Any:
            routine = functools.partial(host.adjoint, call)
            return call_host(jax, lambda *a: routine(*a[1:]), like_changes, x, arrays, weights)

        return x, _linear_map(jax, forward, adjoint, changes, size, x.dtype)

    solution.defjvp(derivative, symbolic_zeros=True)
    return solution


def _linear_map(
    jax: Any, forward: Function, adjoint: Function, v: list[Any], size: int, dtype: Any
) -> Any:
    """M v in a form that JAX can transpose, as the solution of [[I, 0], [-M, I]] z = (v, 0)."""

    def solve(_: Any, b: Any) -> Any:
        return b[0], b[1] + forward(b[0])

    def solve_transposed(_: Any, b: Any) -> Any:
        return [own + pulled for own, pulled in zip(b[0], adjoint(b[1]), strict=True)], b[1]

    def zero(arrays: list[Any]) -> Any:
        """JAX transposes a solve only if all that goes in and comes out is linked to the rest."""
        return jax.numpy.pad(sum(a.ravel()[:0].astype(dtype) for a in arrays), (0, size))

    # JAX takes only shapes from the product, as long as the matrix is not differentiated.
    same, image = jax.lax.custom_linear_solve(lambda z: z, (v, zero(v)), solve, solve_transposed)
    return image + zero(same)


@functools.cache
def _only_once(jax: Any) -> Any:
    """The identity, which refuses to be differentiated: the rule would be taken as constant."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise SensitivityError(
            "a differentiable solve has first derivatives only: for an outer problem give its "
            "gradient or Jacobian, and no Hessian"
        )

    identity = jax.custom_jvp(lambda array: array)
    identity.defjvp(refuse)
    return identity


def _varies(jax: Any, tangent: Any) -> bool:
    is_zero = tangent is None or isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    return not is_zero and tangent.dtype != jax.dtypes.float0


def _check(solve: Function, fun: Function, x0: Any, arguments: dict[str, Any]) -> None:
    if solve not in (minimize, solve_mcp, least_squares):
        raise InputError(
            "differentiable takes taofw.minimize, taofw.solve_mcp or taofw.least_squares, not "
            f"{getattr(solve, '__name__', solve)!r:.60}"
        )
    if not callable(fun):
        raise InputTypeError(f"fun must be a function of (x, theta), not {fun!r:.60}")
    if x0 is None:
        raise InputError("differentiable needs x0, which tells the shape of the solution")
    for name in _DERIVATIVES:
        if arguments.pop(name, None) is not None:
            raise InputError(f"differentiable takes no `{name}`, since JAX makes it: leave it out")


def _bounds(solve: Function, x0: Any, arguments: dict[str, Any]) -> tuple[Any, Any]:
    lower, upper, bounds = (arguments.pop(name, None) for name in ("lower", "upper", "bounds"))
    if bounds is not None and solve is least_squares:
        bounds = Sides(bounds)
    app = new_application(x0, lower, upper, bounds)
    return app.lower, app.upper


def _posing(
    jax: Any, solve: Function, fun: Function, shape: tuple[int, ...], arguments: dict[str, Any]
) -> Posing:
    args, sparsity = arguments.pop("args", ()), arguments.pop("sparsity", None)
    extra = args if isinstance(args, tuple) else (args,)

    def function(x: Any, theta: Any) -> Any:
        return fun(x.reshape(shape), theta, *extra)

    if solve is minimize:
        return Minimizing(jax, function, shape, sparsity, arguments.pop("constraints", None))
    return (Complementing if solve is solve_mcp else Fitting)(jax, function, sparsity)


def _flat(side: Any, shape: tuple[int, ...]) -> Any:
    return np.array(side).ravel() if side is not None and np.shape(side) == shape else side


def _spread(jax: Any, side: Any, shape: tuple[int, ...], name: str) -> Any:
    array = jax.numpy.asarray(side)
    if array.shape not in ((), shape):
        raise InputError(
            f"{name} has shape {array.shape}, but must be a number or of shape {shape}"
        )
    return jax.numpy.broadcast_to(array, shape).ravel()
