"""Sparse and matrix-free systems, by conjugate gradients on products with A and Aᵀ (CGLS).

A factorization of AᵀA + λ D² is only the preconditioner. So its squared condition number costs no
accuracy, and one factorization serves for as long as the Jacobian has not changed much.
"""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.system import System
from taofw.plugin import EPSILON, Backend, Factorization, Mask, Operator, Vector

_STEP_ERROR, _ROUGH_ERROR = 1e-3, 1e-1  # Relative, in the norm of the model.
_LEAST_SHIFT = 1e3 * EPSILON  # Of the diagonal, so that a singular AᵀA can be factored.
_STALE_AFTER = 12  # Iterations; a sparse factorization costs about as much as this many solves.
_MOST_FILL = 200  # Entries of AᵀA, or of its factor, for each entry of A.
_DELAY = 10  # Iterations whose gains tell the error (Hestenes and Stiefel 1952, section 4).
_DAMPINGS = (0.0, 1e-8, 1e-4, 1.0)  # From the weakest directions to the strongest.


@attrs.define(eq=False)
class Factored:
    """The rows of the matrix that was last factored, as CSR's three arrays."""

    arrays: tuple[Any, ...] = ()
    refused: bool = False
    """Whether factors would be too large."""


class NormalFactors:
    """The preconditioner. Without entries, or where they fill in too much, it is the diagonal."""

    def __init__(
        self, backend: Backend, factorization: Factorization | None, memory: Factored
    ) -> None:
        self._backend, self._factorization, self.memory = backend, factorization, memory
        self._arrays: tuple[Any, ...] = ()
        self._inverse: Any = None

    def inverse(self) -> Any:
        """The function that applies the factors in `memory`; None if there are none."""
        if self._arrays is not self.memory.arrays:  # The solve has been resumed.
            self._factor(self._assemble(self.memory.arrays) if self.memory.arrays else None)
        return self._inverse

    def renew(self, model: LinearModel, free: Mask, shift: Vector) -> bool:
        """Factor the free part of AᵀA + diag(shift), if that is affordable."""
        jacobian, space, first = model.jacobian, model.space, not self.memory.arrays
        if self.memory.refused or not jacobian.has_entries:
            return False
        room = _MOST_FILL * (space.sum(jacobian.rows.nnz) + space.size)
        widths = np.diff(jacobian.rows.indptr).astype(np.float64)
        if first and min(space.sum(widths.dot(widths)), space.size**2) > room:
            self.memory.refused = True
            return False
        matrix = self._backend.assemble(jacobian.normal_rows(model.root**2), symmetrize=False)
        matrix = matrix if space.all(free) else matrix.scaled(free.astype(np.float64))
        floor = max(_LEAST_SHIFT, model.accuracy) * model.norms**2
        matrix = matrix.shifted(np.where(free, shift + floor, 1.0))
        if first and self._factorization and self._factorization.cost(matrix).entries > room:
            self.memory.refused = True
            return False
        rows = matrix.local_rows()
        self.memory.arrays = rows.data, rows.indices, rows.indptr
        self._factor(matrix)
        return True

    def _assemble(self, arrays: tuple[Any, ...]) -> Operator:
        space = self._backend.space
        rows = scipy.sparse.csr_array(arrays, shape=(space.local_size, space.size))
        return self._backend.assemble(rows, symmetrize=False)

    def _factor(self, matrix: Operator | None) -> None:
        self._arrays, self._inverse = self.memory.arrays, None
        if matrix is None:
            return
        if self._factorization is None:
            self._inverse = matrix.factor()
        elif self._factorization.factor(matrix, definite=True):
            self._inverse = self._factorization.solve


class IterativeSystem(System):
    is_cheap = False

    def __init__(
        self,
        model: LinearModel,
        scale: Vector,
        free: Mask,
        held: Vector | None,
        factors: NormalFactors,
        counts: Any,
    ) -> None:
        super().__init__(model, scale, free, held)
        self._factors, self._counts = factors, counts
        self._unit = np.divide(1.0, model.norms, out=self.space.zeros(), where=self.free)
        # A gradient within the errors of A points nowhere, and chasing it drifts along null space.
        self._floor = model.accuracy * self.space.norm(model.column_norms(model.b) * self._unit)

    def step(self, damping: float) -> Vector:
        step, done = self._solve(-self.gradient, damping, _STEP_ERROR, self._floor)
        self.is_solved &= done
        return step

    def solve(self, rhs: Vector, damping: float) -> Vector:
        return self._solve(rhs * self.free, damping, _ROUGH_ERROR, 0.0)[0]

    def promising_directions(self, fall: float) -> list[Vector]:
        steps = (self.step(damping) for damping in _DAMPINGS)
        return [step for step in steps if self.model.fall(step) > fall]

    def null_directions(self) -> list[Vector]:
        return []

    def _solve(self, rhs: Vector, damping: float, error: float, floor: float) -> tuple[Vector, bool]:
        shift, factors = damping * self.scale**2, self._factors
        if factors.inverse():
            solution, done = self._iterate(rhs, shift, error, floor, _STALE_AFTER)
            if done:
                return solution, True
        self._counts["factorizations"] += factors.renew(self.model, self.free, shift)
        # In exact arithmetic n iterations suffice; rounding delays them.
        return self._iterate(rhs, shift, error, floor, 10 * self.space.size + 100)

    def _iterate(
        self, rhs: Vector, shift: Vector, error: float, floor: float, most: int
    ) -> tuple[Vector, bool]:
        space, model, inverse = self.space, self.model, self._factors.inverse()
        diagonal = np.where(self.free, model.norms**2 + shift, 1.0)
        solution, residual, direction = space.zeros(), rhs.copy(), space.zeros()
        first, last_product, gains = space.norm(rhs * self._unit), math.inf, [0.0]
        for _ in range(most):
            size = space.norm(residual * self._unit)
            recent = gains[-1] - gains[max(len(gains) - 1 - (1 if inverse else _DELAY), 0)]
            # A small residual alone may hide the weak directions, and so may a pause in the gains.
            settled = size <= error * first and recent <= error**2 * gains[-1]
            if settled or not size > max(floor, EPSILON * first):
                return solution, True
            preconditioned = self.free * (inverse(residual) if inverse else residual / diagonal)
            product = space.dot(residual, preconditioned)
            direction = preconditioned + product / last_product * direction
            image = model.multiply(direction)
            curvature = space.sum(image.dot(image) + direction.dot(shift * direction))
            if not (curvature > 0 and product > 0):
                break
            length, last_product = product / curvature, product
            solution += length * direction
            residual -= length * self.free * (model.multiply_transposed(image) + shift * direction)
            gains.append(gains[-1] + length * product)
            self._counts["linear iterations"] += 1
        return solution, False
