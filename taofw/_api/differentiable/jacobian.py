"""A JAX function with a vector as its value, and its Jacobian in a form that suits its size."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._api.jax_precision import InFloat64
from taofw._errors import InputError, InputTypeError
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._linalg.space import Vector
from taofw._problem.differences.entries import SparseEntries

DENSE_UP_TO = 4_000_000  # Entries. Such a matrix is built and factored in under a second.
_ROUNDING = 1e-8  # The square root of float64's precision: far above the error of a product.


class VectorFunction:
    """`function(x, θ)` on NumPy arrays, in float64. `name` is what messages call it."""

    def __init__(self, jax: Any, function: Callable[..., Any], name: str, sparsity: Any) -> None:
        self._jax, self._function, self._name, self._sparsity = jax, function, name, sparsity
        self._entries: SparseEntries | None = None
        self._rows: int | None = None
        compiled = functools.partial(InFloat64, jax, jit=True)
        self.value = compiled(self.traced)
        self._dense = compiled(self._all_entries)
        self._product = compiled(
            lambda x, v, theta: jax.jvp(lambda y: self.traced(y, theta), (x,), (v,))[1]
        )
        self._transposed = compiled(
            lambda x, w, theta: jax.vjp(lambda y: self.traced(y, theta), x)[1](w)[0]
        )

    def traced(self, x: Any, theta: Any) -> Any:
        value = self._jax.numpy.asarray(self._function(x, theta))
        if value.dtype != np.float64:
            raise InputTypeError(
                f"{self._name} returns {value.dtype}: remove its casts, so that it stays in float64"
            )
        return value.ravel()

    def jacobian(self, x: Vector, theta: Any) -> Any:
        """Sparse if there is a pattern, dense if that is small, and else matrix-free."""
        self._rows = rows = self._rows or self.value(x, theta).size
        if self._sparsity is not None:
            return self._coloured(x, theta, rows)
        if rows * x.size <= DENSE_UP_TO:
            return self._dense(x, theta)
        x = x.copy()
        return matrix_free(
            (rows, x.size),
            lambda v: self._product(x, v, theta),
            lambda w: self._transposed(x, w, theta),
        )

    def _all_entries(self, x: Any, theta: Any) -> Any:
        is_wide = self._rows is not None and self._rows < x.size
        return (self._jax.jacrev if is_wide else self._jax.jacfwd)(self.traced)(x, theta)

    def _coloured(self, x: Vector, theta: Any, rows: int) -> Any:
        backend = NumpyBackend(x, "x")
        if self._entries is None:
            self._entries = SparseEntries(backend, backend.resized(rows), self._sparsity)
        entries, values = self._entries, np.zeros(self._entries.shape)
        for colour in range(entries.colours.max() + 1):
            entries.put(values, colour, self._product(x, 1.0 * (entries.colours == colour), theta))
        # An entry outside the pattern would silently spoil others; one more product reveals it.
        matrix, probe = entries.rows(values), backend.space.noise()
        error = np.abs(matrix @ probe - self._product(x, probe, theta))
        if np.any(lacking := error > _ROUNDING * entries.row_sums(np.abs(values))):
            raise InputError(
                f"the sparsity of {self._name} lacks a nonzero in row {lacking.argmax()}: add it"
            )
        return matrix


def matrix_free(
    shape: tuple[int, int], multiply: Callable[[Vector], Any], transposed: Callable[[Vector], Any]
) -> Any:
    import scipy.sparse.linalg  # It is slow to import.

    return scipy.sparse.linalg.LinearOperator(shape, multiply, transposed, dtype=np.float64)
