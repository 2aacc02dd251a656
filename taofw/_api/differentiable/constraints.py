"""Constraints whose functions are JAX's, and may take the parameters."""

import inspect
import math
import types
from collections.abc import Callable, Mapping
from typing import Any

from taofw._api.autodiff import Autodiff
from taofw._api.differentiable.jacobian import DENSE_UP_TO, VectorFunction, matrix_free
from taofw._errors import InputError, InputTypeError
from taofw._linalg.space import Vector

Function = Callable[..., Any]

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_CARRIED = ("lb", "ub", "keep_feasible", "finite_diff_rel_step")


class JaxConstraint:
    """A `NonlinearConstraint` or a dictionary. `sparsity` is that of the Lagrangian's Hessian."""

    def __init__(
        self, jax: Any, given: Any, name: str, shape: tuple[int, ...], sparsity: Any
    ) -> None:
        is_dictionary = isinstance(given, Mapping)
        fields = _from_dictionary(given, name) if is_dictionary else vars(given)
        for derivative in ("jac", "hess"):
            if callable(fields.get(derivative)):
                raise InputError(f"{name} has `{derivative}`, but JAX makes that: leave it out")
        self._carried = {key: fields[key] for key in _CARRIED if key in fields}
        function = _with_parameters(fields.get("fun"), tuple(fields.get("args", ())), name)
        pattern = fields.get("finite_diff_jac_sparsity")
        self.function = VectorFunction(
            jax, lambda x, theta: function(x.reshape(shape), theta), name, pattern
        )
        self._is_sparse = sparsity is not None
        self._weighted = Autodiff(
            lambda x, y, theta: y @ self.function.traced(x, theta), sparsity=sparsity
        )

    def at(self, theta: Any) -> Any:
        """The constraint as `minimize` takes it."""
        return types.SimpleNamespace(
            fun=lambda x: self.function.value(x, theta),
            jac=lambda x: self.function.jacobian(x, theta),
            hess=lambda x, y: self._hessian(x.copy(), y, theta),
            **self._carried,
        )

    def _hessian(self, x: Vector, y: Vector, theta: Any) -> Any:
        if self._is_sparse or x.size**2 <= DENSE_UP_TO:
            return self._weighted.hess(x, y, theta)

        def multiply(v: Vector) -> Vector:
            return self._weighted.hessp(x, v, y, theta)

        return matrix_free((x.size, x.size), multiply, multiply)


def has_function(constraint: Any) -> bool:
    return isinstance(constraint, Mapping) or hasattr(constraint, "fun")


def _from_dictionary(given: Mapping[str, Any], name: str) -> dict[str, Any]:
    for key in given.keys() - {"type", "fun", "jac", "args"}:
        raise InputError(f"{name} has the key {key!r}, which is none of type, fun and args")
    kind, args = given.get("type"), given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise InputError(f"the type of {name} must be 'eq' or 'ineq' (fun >= 0), not {kind!r}")
    extra = args if isinstance(args, tuple | list) else (args,)
    return {**given, "args": extra, "lb": 0.0, "ub": 0.0 if kind.lower() == "eq" else math.inf}


def _with_parameters(function: Any, args: tuple[Any, ...], name: str) -> Function:
    """A function of (x, θ), from one of (x, θ, *args) or of (x, *args)."""
    if not callable(function):
        raise InputTypeError(f"fun of {name} must be a function, not {function!r:.60}")
    parameters = inspect.signature(function).parameters.values()
    positional = [parameter for parameter in parameters if parameter.kind in _POSITIONAL]
    is_variadic = any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters)
    if len(positional) == 1 + len(args) and not is_variadic:
        return lambda x, theta: function(x, *args)
    if len(positional) > 1 and positional[1].default is not inspect.Parameter.empty:
        raise InputError(
            f"the second argument of {name} has a default, so it is unclear whether it stands for "
            "the parameters: write the function as c(x, theta) or as c(x)"
        )
    return lambda x, theta: function(x, theta, *args)
