"""The inner product ⟨u, v⟩ = uᵀ M v in which gradients and steps are measured.

Callbacks give the derivative g; the gradient in this inner product is its Riesz
representative M⁻¹ g. Methods that use only M⁻¹ also work with a user's own Riesz map.
"""

import math
from typing import Any

import numpy as np

from taofw._errors import InputError
from taofw._linalg.backend import Backend
from taofw._linalg.operator import Apply
from taofw._linalg.space import Space, Vector


class Metric:
    """Euclidean, unless given the diagonal `weights` of M or a map that applies M⁻¹."""

    def __init__(
        self, space: Space, *, weights: Vector | None = None, inverse: Apply | None = None
    ) -> None:
        self.space = space
        self.weights = weights
        self._inverse = inverse
        self.is_diagonal = inverse is None
        self.is_euclidean = inverse is None and weights is None

    def riesz(self, derivative: Vector) -> Vector:
        """M⁻¹ derivative: a new array, but in the Euclidean metric the argument itself."""
        if self._inverse is not None:
            return self._inverse(derivative)
        return derivative if self.weights is None else derivative / self.weights

    def dual_norm(self, derivative: Vector) -> float:
        """√(gᵀ M⁻¹ g)."""
        if self.is_euclidean:
            return self.space.norm(derivative)
        square = self.space.dot(derivative, self.riesz(derivative))
        if square < 0 or (square == 0 and self.space.norm(derivative) > 1e-100):
            raise InputError("inner_product is not positive definite: gᵀ M⁻¹ g <= 0 for a gradient")
        return math.sqrt(square)


def read_metric(backend: Backend, given: Any) -> Metric:
    """The metric for an application's `inner_product`."""
    space = backend.space
    if given is None:
        return Metric(space)
    if _is_function(given):

        def inverse(derivative: Vector) -> Vector:
            with space.together():
                image = given(backend.lend("v", derivative))
                return backend.entries(image, "the value of inner_product").copy()

        return Metric(space, inverse=inverse)
    with space.together():
        if backend.is_vector(given):
            return _diagonal_metric(space, backend.entries(given, "inner_product").copy())
        matrix = backend.operator(given, "inner_product")
    diagonal, sums = matrix.diagonal(), matrix.absolute_row_sums()
    if diagonal is None or sums is None:
        raise InputError("a matrix-free inner_product must be given as its Riesz map, g -> M⁻¹ g")
    with space.together():
        lumped = _diagonal_metric(space, diagonal)
    if space.all(sums == diagonal):
        return lumped
    from taofw._linalg.direct.automatic import suitable_solver  # It imports SciPy, which is slow.

    solver = suitable_solver(matrix)()
    if not (matrix.asymmetry() < matrix.rounding and solver.factor(matrix, definite=True)):
        raise InputError("inner_product must be a symmetric positive definite matrix")
    return Metric(space, inverse=solver.solve)


def _is_function(given: Any) -> bool:
    # Matrices of SciPy and PETSc can be called too.
    return callable(given) and not hasattr(given, "shape") and not hasattr(given, "getSize")


def _diagonal_metric(space: Space, weights: Vector) -> Metric:
    if not np.all((weights > 0) & np.isfinite(weights)):
        raise InputError("the diagonal of inner_product must be positive and finite")
    return Metric(space, weights=weights)
