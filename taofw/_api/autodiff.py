"""Derivatives of a JAX function, as routines on NumPy arrays.

Each call runs in JAX's 64-bit mode, which is switched on for that call and thread only.
"""

import functools
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from taofw._api.autodiff_constraint import ROUNDING, DifferentiatedConstraint, with_derivatives
from taofw._api.jax_precision import InFloat64
from taofw._errors import InputError, InputTypeError, TaoError
from taofw._linalg.backend import real_array
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._problem.differences.options import DENSE_LIMIT

if TYPE_CHECKING:
    from taofw._problem.differences.colouring import Colouring

Function = Callable[..., Any]


class Autodiff:
    """The value and derivatives of `function(x, *args)`, written with `jax.numpy`, in float64.

    `function` returns a number, the objective, or a vector, the F of a complementarity problem;
    or the values of a `constraint`.
    Given the `sparsity` pattern of its Hessian or Jacobian, that matrix is built sparse, from
    one product for each group of columns that share no row; otherwise it is dense.
    With `jit`, `function` is compiled: `args` must then be arrays or numbers, or containers of
    them, and no Python `if` may depend on them or on x.
    """

    def __init__(self, function: Function, *, sparsity: Any = None, jit: bool = True) -> None:
        if not callable(function):
            raise InputTypeError(f"Autodiff takes a function, not {function!r:.60}")
        self._jax = jax = import_jax()
        self._function, self._sparsity, self._jit = function, sparsity, jit
        self._colouring: Colouring | None = None
        compiled = functools.partial(InFloat64, jax, jit=jit)
        self._value = compiled(self._checked)
        self._value_and_gradient = compiled(jax.value_and_grad(self._objective))
        self._matrix = compiled(jax.jacfwd(self._field))
        self._product = compiled(self._directional)
        self._is_objective: bool | None = None

    def fun(self, x: Any, *args: Any) -> Any:
        """f(x), or F(x)."""
        value = self._run(self._value, x, *args)
        return value if value.ndim else float(value)

    def fun_and_jac(self, x: Any, *args: Any) -> tuple[float, Vector]:
        """f(x) and its gradient in one pass, for `minimize(..., jac=True)`."""
        value, gradient = self._run(self._value_and_gradient, x, *args)
        return float(value), gradient

    def jac(self, x: Any, *args: Any) -> Any:
        """The gradient of f, or the Jacobian of F."""
        if self._returns_number(x, args):
            return self.fun_and_jac(x, *args)[1]
        return self.hess(x, *args)

    def hess(self, x: Any, *args: Any) -> Any:
        """The Hessian of f, or the Jacobian of F."""
        if self._sparsity is None:
            _require_small(np.size(x))
            return self._run(self._matrix, x, *args)
        backend = NumpyBackend(x, "x")
        if self._colouring is None:
            from taofw._problem.differences.colouring import Colouring

            symmetric = self._returns_number(x, args)
            self._colouring = Colouring(backend, self._sparsity, symmetric=symmetric)
        matrix = self._colouring.estimate(np.ones(len(x)), lambda v: self.hessp(x, v, *args))
        # An entry outside the pattern would silently spoil others; one more product reveals it.
        probe = backend.space.noise()
        error = np.abs(matrix @ probe - self.hessp(x, probe, *args))
        if error.max() > ROUNDING * abs(matrix).max():
            raise InputError(f"sparsity lacks a nonzero in row {error.argmax()}: add it there")
        return matrix

    def hessp(self, x: Any, v: Any, *args: Any) -> Vector:
        """The product of that matrix with `v`, without forming it."""
        product: Vector = self._run(self._product, x, real_array(v, "v"), *args)
        return product

    def constraint(self, lb: Any, ub: Any, *, args: tuple[Any, ...] = ()) -> Any:
        """lb <= function(x, *args) <= ub with both derivatives, for `constraints=`.

        The function returns a number or a vector of any size, and `sparsity` is its Jacobian's.
        """
        given = self._function, (lb, ub), args, self._sparsity, self._jit
        return DifferentiatedConstraint(self._jax, *given)

    def application(self, x0: Any, *, args: tuple[Any, ...] = (), **fields: Any) -> Application:
        """An `Application` with all derivatives; `fields` are its others, such as `lower`.

        Without a `sparsity` pattern, an objective gets Hessian products rather than a matrix.
        `constraints` that are JAX functions and have no Jacobian are differentiated too.
        """
        app = Application(x0, **fields)
        if app.constraints is not None:
            app.constraints = with_derivatives(self._jax, app.constraints, x0, self._jit)
        if not self._returns_number(x0, args):
            if self._sparsity is None:
                _require_small(np.size(x0))
            app.function = lambda x, out: self.fun(x, *args)
            app.jacobian = lambda x, out: self.hess(x, *args)
            return app
        app.objective = lambda x: self.fun(x, *args)
        app.objective_and_gradient = lambda x, out: self.fun_and_jac(x, *args)
        if self._sparsity is None:
            app.hessian_product = lambda x, v, out: self.hessp(x, v, *args)
        else:
            app.hessian = lambda x, out: self.hess(x, *args)
        return app

    def _run(self, routine: Function, x: Any, *args: Any) -> Any:
        return routine(real_array(x, "x"), *args)

    def _returns_number(self, x: Any, args: tuple[Any, ...]) -> bool:
        if self._is_objective is None:
            self._is_objective = isinstance(self.fun(x, *args), float)
        return self._is_objective

    def _checked(self, x: Any, *args: Any) -> Any:
        value = self._jax.numpy.asarray(self._function(x, *args))
        if value.shape not in ((), x.shape):
            raise InputError(
                f"the function must return a number or a vector like x, not shape {value.shape}"
            )
        if value.dtype != np.float64:
            raise InputTypeError(
                f"the function returns {value.dtype}: remove its casts, so that it stays in float64"
            )
        return value

    def _objective(self, x: Any, *args: Any) -> Any:
        value = self._checked(x, *args)
        if value.ndim:
            raise InputError("fun_and_jac needs an objective: for a vector F, use fun and jac")
        return value

    def _field(self, x: Any, *args: Any) -> Any:
        """F, or the gradient of f: the function whose derivative is the matrix."""
        value, pull_back = self._jax.vjp(lambda y: self._checked(y, *args), x)
        return value if value.ndim else pull_back(np.float64(1.0))[0]

    def _directional(self, x: Any, v: Any, *args: Any) -> Any:
        return self._jax.jvp(lambda y: self._field(y, *args), (x,), (v,))[1]


def _require_small(size: int) -> None:
    if size > DENSE_LIMIT:
        raise InputError(
            f"without sparsity, Autodiff builds a dense matrix and takes at most {DENSE_LIMIT} "
            f"variables, not {size}: give the pattern as sparsity, or use the products of hessp"
        )


def import_jax() -> Any:
    try:
        importlib.import_module("jax.experimental")  # Older releases keep the 64-bit switch here.
        return importlib.import_module("jax")
    except ImportError as error:
        raise TaoError("automatic differentiation needs JAX: pip install 'taofw[jax]'") from error
