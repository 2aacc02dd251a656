"""Sparse and matrix-free systems, by conjugate gradients on products with A and Aᵀ (CGLS).

A factorization of AᵀA + λ D² is only the preconditioner. So its squared condition number costs no
accuracy, and one factorization serves for as long as the Jacobian has not changed much.
"""

import enum
import math
from typing import Any

import numpy as np

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.normal_factors import NormalFactors
from tao_least_squares.linear.system import System
from taofw.plugin import EPSILON, Mask, Vector

_STEP_ERROR, _ROUGH_ERROR = 1e-3, 1e-1  # Relative, in the norm of the model.
_MOST_WITH_FACTORS = 500  # Iterations; only directions weaker than the shift need any.
_STALE_AFTER = 20  # Iterations; a sparse factorization costs about as much as this many solves.
_DELAY = 10  # Iterations whose gains tell the error (Hestenes and Stiefel 1952, section 4).


class _End(enum.Enum):
    SOLVED = enum.auto()
    NULL = enum.auto()
    """The slope along the next direction is within the gradient's errors."""
    UNFINISHED = enum.auto()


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
        step, done = self._solve(-self.gradient, damping * self.scale**2, _STEP_ERROR, self._floor)
        self.is_solved &= done
        return step

    def solve(self, rhs: Vector, damping: float) -> Vector:
        # Unlike a gradient, `rhs` may have a share in what A ignores.
        shift = damping * self.scale**2 + self._factors.least_shift(self.model)
        return self._solve(rhs * self.free, shift, _ROUGH_ERROR, 0.0)[0]

    def _solve(self, rhs: Vector, shift: Vector, error: float, floor: float) -> tuple[Vector, bool]:
        factors = self._factors
        if factors.inverse():
            solution, end = self._iterate(rhs, shift, error, floor, _STALE_AFTER)
            factors.memory.is_singular |= end is _End.NULL
            if end is _End.SOLVED or (end is _End.NULL and factors.memory.suits_singular):
                return solution, True
        self._counts["factorizations"] += factors.renew(self.model, self.free, shift)
        # In exact arithmetic n iterations suffice; rounding delays them.
        most = _MOST_WITH_FACTORS if factors.inverse() else 10 * self.space.size + 100
        solution, end = self._iterate(rhs, shift, error, floor, most)
        factors.memory.is_singular |= end is _End.NULL
        return solution, end is not _End.UNFINISHED

    def _iterate(
        self, rhs: Vector, shift: Vector, error: float, floor: float, most: int
    ) -> tuple[Vector, _End]:
        space, model, inverse = self.space, self.model, self._factors.inverse()
        diagonal = np.where(self.free, model.norms**2 + shift, 1.0)
        solution, residual, direction = space.zeros(), rhs.copy(), space.zeros()
        first, last_product, gains = space.norm(rhs * self._unit), math.inf, [0.0]
        for _ in range(most):
            size = space.norm(residual * self._unit)
            recent = gains[-1] - gains[max(len(gains) - 1 - (1 if inverse else _DELAY), 0)]
            # A small residual alone may hide the weak directions, and so may a pause in the gains.
            settled = size <= error * first and recent <= error**2 * gains[-1]
            if settled or size <= max(floor, EPSILON * first):
                return solution, _End.SOLVED
            preconditioned = self.free * (inverse(residual) if inverse else residual / diagonal)
            product = space.dot(residual, preconditioned)
            direction = preconditioned + product / last_product * direction
            image = model.multiply(direction)
            curvature = space.sum(image.dot(image) + direction.dot(shift * direction))
            if not (curvature > 0 and product > 0):
                break
            length, last_product = product / curvature, product
            if product <= floor / math.sqrt(space.size) * space.norm(model.norms * direction):
                return solution + min(length, 1.0) * direction, _End.NULL
            solution += length * direction
            residual -= length * self.free * (model.multiply_transposed(image) + shift * direction)
            gains.append(gains[-1] + length * product)
            self._counts["linear iterations"] += 1
        return solution, _End.UNFINISHED
