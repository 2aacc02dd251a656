"""A JAX function as a constraint, with its Jacobian and the Hessian of its weighted rows."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from taofw._api.jax_precision import InFloat64
from taofw._errors import InputError, InputTypeError
from taofw._linalg.backend import real_array
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._problem.differences.options import DENSE_LIMIT

Function = Callable[..., Any]

ROUNDING = 1e-8  # The square root of float64's precision: far above the error of a product.


class DifferentiatedConstraint:
    """lb <= function(x, *args) <= ub, with the attributes of SciPy's `NonlinearConstraint`."""

    def __init__(
        self,
        jax: Any,
        function: Function,
        limits: tuple[Any, Any],
        args: tuple[Any, ...],
        sparsity: Any,
        jit: bool,
    ) -> None:
        (self.lb, self.ub), self._args, self._sparsity = limits, args, sparsity
        self._jax, self._function = jax, function
        compiled = functools.partial(InFloat64, jax, jit=jit)
        self._value, self._jacobian = compiled(self._rows), compiled(self._dense_jacobian)
        self._hessian = compiled(jax.jacfwd(self._pull))
        self._product = compiled(functools.partial(self._along, self._rows))
        self._hessian_product = compiled(functools.partial(self._along, self._pull))
        self._groups: Any = None
        self._colouring: Any = None

    def fun(self, x: Any) -> Any:
        return self._value(real_array(x, "x"), *self._args)

    def jac(self, x: Any) -> Any:
        x = real_array(x, "x")
        if self._sparsity is None:
            return self._jacobian(x, *self._args)
        matrix, probe = self._pattern(x), NumpyBackend(x, "x").space.noise()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        for group in self._groups:
            own = group[matrix.indices]
            matrix.data[own] = self._product(x, 1.0 * group, *self._args)[rows[own]]
        # An entry outside the pattern would silently spoil others; one more product reveals it.
        error = np.abs(matrix @ probe - self._product(x, probe, *self._args))
        if (wrong := error > ROUNDING * (abs(matrix) @ np.abs(probe))).any():
            raise InputError(f"sparsity lacks a nonzero in row {wrong.argmax()}: add it there")
        return matrix

    def hess(self, x: Any, weights: Any) -> Any:
        """Σ weightsᵢ ∇²cᵢ(x); a large one without a pattern is known by its products."""
        from scipy.sparse.linalg import LinearOperator

        from taofw._problem.differences.colouring import Colouring

        x, others = real_array(x, "x").copy(), (real_array(weights, "v").copy(), *self._args)
        if self._sparsity is None and x.size <= DENSE_LIMIT:
            return self._hessian(x, *others)

        def multiply(v: Any) -> Any:
            return self._hessian_product(x, np.ravel(v).astype(np.float64), *others)

        if self._sparsity is None:
            return LinearOperator((x.size, x.size), multiply, multiply, dtype=np.float64)
        if self._colouring is None:  # A row's curvature lies among the variables that it has.
            pattern = self._pattern(x)
            self._colouring = Colouring(NumpyBackend(x, "x"), pattern.T @ pattern, symmetric=True)
        return self._colouring.estimate(np.ones(x.size), multiply)

    def _pattern(self, x: Any) -> Any:
        """A new matrix of ones."""
        import scipy.sparse

        from taofw._problem.differences.colouring import column_groups

        pattern = scipy.sparse.csr_array(self._sparsity, dtype=np.float64, copy=True)
        pattern.sum_duplicates()
        pattern.data[:] = 1.0
        if self._groups is None:
            backend = NumpyBackend(x, "x")
            linear_map = backend.linear_map(pattern, backend.resized(self.fun(x).size), "sparsity")
            self._groups = column_groups(backend.space, linear_map, pattern)
        return pattern

    def _rows(self, x: Any, *args: Any) -> Any:
        value = self._jax.numpy.atleast_1d(self._jax.numpy.asarray(self._function(x, *args)))
        if value.dtype != np.float64:
            raise InputTypeError(
                f"the constraint returns {value.dtype}: remove its casts, to stay in float64"
            )
        return value

    def _dense_jacobian(self, x: Any, *args: Any) -> Any:
        is_wide = self._rows(x, *args).size < x.size
        return (self._jax.jacrev if is_wide else self._jax.jacfwd)(self._rows)(x, *args)

    def _pull(self, x: Any, weights: Any, *args: Any) -> Any:
        return self._jax.grad(lambda y: weights @ self._rows(y, *args))(x)

    def _along(self, function: Function, x: Any, v: Any, *args: Any) -> Any:
        return self._jax.jvp(lambda y: function(y, *args), (x,), (v,))[1]


def with_derivatives(jax: Any, given: Any, x: Any, jit: bool) -> Any:
    """The constraints, of which those are differentiated that have no Jacobian and suit JAX."""
    if isinstance(given, list | tuple):
        return [with_derivatives(jax, one, x, jit) for one in given] or None
    function: Any
    if isinstance(given, Mapping):
        upper = {"eq": 0.0, "ineq": math.inf}.get(str(given.get("type")).lower())
        if upper is None or not given.keys() <= {"type", "fun", "args"}:
            return given
        function, limits, args, sparsity = (
            given.get("fun"),
            (0.0, upper),
            given.get("args", ()),
            None,
        )
    elif hasattr(given, "fun") and isinstance(getattr(given, "jac", None), str):
        if np.any(given.keep_feasible) or callable(given.hess):
            return given
        function, limits, args = given.fun, (given.lb, given.ub), ()
        sparsity = given.finite_diff_jac_sparsity
    else:
        return given
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    constraint = DifferentiatedConstraint(jax, function, limits, args, sparsity, jit)
    try:
        constraint.jac(x)
    except (TypeError, jax.errors.JAXIndexError):  # It is NumPy's, and is left to differences.
        return given
    return constraint
