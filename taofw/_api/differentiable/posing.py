"""For each class of problem: its routines for given parameters θ, and the data that θ changes.

`data(x, θ, multipliers)` returns what `Sensitivity.forward` takes changes of. The derivative of the
solution is that of `data` in θ, followed by the sensitivity.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

from taofw._api.autodiff import Autodiff
from taofw._api.differentiable.constraints import JaxConstraint, has_function
from taofw._api.differentiable.jacobian import DENSE_UP_TO, VectorFunction
from taofw._errors import InputError

Function = Callable[[Any, Any], Any]

_DENSE_HESSIAN_UP_TO = 500  # Beyond this, the products of a solve are fewer than the columns.


class Posing(abc.ABC):
    """What `differentiable` needs of one of the functions that solve."""

    @abc.abstractmethod
    def routines(self, theta: Any) -> dict[str, Any]:
        """Fields of an `Application`."""

    @abc.abstractmethod
    def data(self, x: Any, theta: Any, multipliers: Any) -> dict[str, Any]:
        """For JAX to trace."""


class Minimizing(Posing):
    def __init__(
        self, jax: Any, fun: Function, shape: tuple[int, ...], sparsity: Any, constraints: Any
    ) -> None:
        def objective(x: Any, theta: Any) -> Any:
            if (value := jax.numpy.asarray(fun(x, theta))).size != 1:
                raise InputError(f"the objective must return one number, not shape {value.shape}")
            return value.reshape(())

        self._jax, self._fun = jax, objective
        self._objective = Autodiff(objective, sparsity=sparsity)
        given = constraints if isinstance(constraints, list | tuple) else [constraints]
        self._constraints = [
            JaxConstraint(jax, one, f"constraints[{index}]", shape, sparsity)
            if has_function(one)
            else one
            for index, one in enumerate([] if constraints is None else given)
        ]
        size = math.prod(shape)
        is_small = size**2 <= DENSE_UP_TO if self._constraints else size <= _DENSE_HESSIAN_UP_TO
        self._has_entries = is_small or sparsity is not None

    def routines(self, theta: Any) -> dict[str, Any]:
        objective = self._objective
        posed = [c.at(theta) if isinstance(c, JaxConstraint) else c for c in self._constraints]
        fields = {
            "objective_and_gradient": lambda x, out: objective.fun_and_jac(x, theta),
            "constraints": posed or None,
        }
        if self._has_entries:
            return fields | {"hessian": lambda x, out: objective.hess(x, theta)}
        return fields | {"hessian_product": lambda x, v, out: objective.hessp(x, v, theta)}

    def data(self, x: Any, theta: Any, multipliers: Any) -> dict[str, Any]:
        def lagrangian(x: Any) -> tuple[Any, list[Any]]:
            # A constraint that is given by a matrix does not depend on θ.
            pairs = list(zip(self._constraints, multipliers or [], strict=True))
            values = [
                c.function.traced(x, theta) if isinstance(c, JaxConstraint) else 0 * y
                for c, y in pairs
            ]
            pull = sum(y @ value for (_, y), value in zip(pairs, values, strict=True))
            return self._fun(x, theta) + pull, values

        gradient, values = self._jax.grad(lagrangian, has_aux=True)(x)
        return {"gradient": gradient} | ({"constraints": values} if values else {})


class Complementing(Posing):
    def __init__(self, jax: Any, fun: Function, sparsity: Any) -> None:
        self._function = VectorFunction(jax, fun, "F", sparsity)

    def routines(self, theta: Any) -> dict[str, Any]:
        return {
            "function": lambda x, out: self._function.value(x, theta),
            "jacobian": lambda x, out: self._function.jacobian(x, theta),
        }

    def data(self, x: Any, theta: Any, multipliers: Any) -> dict[str, Any]:
        return {"function": self._function.traced(x, theta)}


class Fitting(Posing):
    def __init__(self, jax: Any, fun: Function, sparsity: Any) -> None:
        self._jax, self._residual = jax, VectorFunction(jax, fun, "fun", sparsity)

    def routines(self, theta: Any) -> dict[str, Any]:
        return {
            "residual": lambda x, out: self._residual.value(x, theta),
            "jacobian": lambda x, out: self._residual.jacobian(x, theta),
        }

    def data(self, x: Any, theta: Any, multipliers: Any) -> dict[str, Any]:
        residual, pull_back = self._jax.vjp(lambda x: self._residual.traced(x, theta), x)
        return {"gradient": pull_back(multipliers)[0], "residual": residual}
