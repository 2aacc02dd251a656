"""Symmetric projected SOR, accelerated by a minimization over its move and the one before.

While no variable meets or leaves a bound, these are the iterates of conjugate gradients with the
SSOR preconditioner. Unlike those, they need no restart and no submatrix when the face changes.
The relaxation factor is the best one for the latest direction (Axelsson 1972), which also gives
a lower bound on the condition number, and so a forecast of the work.
"""

import importlib
import math
from typing import Any

import attrs
import numpy as np

from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import Mask, Space, Vector
from taofw._plugins.linear_solver import Goal, Outcome
from taofw._problem.box import Box

_WORK = 3.0  # Of an iteration, in products with the matrix.
# CG gains a digit in ln(10) √κ / 2 iterations. The early bounds on κ are about 4 times too low.
_ITERATIONS_PER_ROOT = math.log(10)
_LAST_TUNING = 32  # A new factor spoils the conjugacy of the directions.
_WORTH_TUNING = 1.25  # In 2 - ω; the optimum is flat within that.
_NULL = 1e-10  # Curvature within the rounding of the entries, as `Operator.rounding` has it.
_SLIGHT = 1e-5  # 500 iterations from a random vector do not show a slighter eigenvalue either.
_PARALLEL = 1e-10  # The squared sine at which two directions no longer span a plane.


@attrs.define(eq=False)
class Momentum:
    """What `Sweeps` carry from one run to the next; its vectors are in their own order."""

    step: Vector | None = None
    image: Vector | None = None
    relaxation: float = 1.3
    iterations: int = 0
    first_gnorm: float = 0.0
    condition: float = 1.0
    rate: float = 0.0
    """The forecast of the products with the matrix for each digit."""

    def foresee(self, condition: float) -> float:
        """The first rate, from the `condition` number with Jacobi: at best, half its root."""
        self.rate = _WORK * _ITERATIONS_PER_ROOT * math.sqrt(math.sqrt(condition) / 2)
        return self.rate

    def at_rest(self) -> "Momentum":
        """For a start from another point."""
        return attrs.evolve(self, step=None, image=None, iterations=0)


class Sweeps:
    """For a convex quadratic with a sparse matrix, on one process."""

    def __init__(self, matrix: Operator) -> None:
        # Loaded here, since numba is slow to import.
        self._kernels: Any = importlib.import_module("taofw._algorithms.sweeps.kernels")
        arrange = importlib.import_module("taofw._algorithms.sweeps.ordering").arrange
        self._upper, self._whole = arrange(matrix.local_block())

    def run(
        self,
        x: Vector,
        gradient: Vector,
        box: Box,
        momentum: Momentum,
        most: int,
        *,
        target: float,
        allowance: float = math.inf,
    ) -> Vector | None:
        """The point reached from `x`, or None if the matrix does not look positive definite.

        It stops at a projected gradient of size `target`, after `most` iterations, or once the
        forecast of the work to the target exceeds `allowance`.
        """
        kernels, rows, size = self._kernels, self._whole, x.size
        at = kernels.Iterate(*map(self._arranged, (x, gradient, box.lower, box.upper)))
        if momentum.step is None:
            momentum.step, momentum.image = np.zeros(size), np.zeros(size)
            momentum.first_gnorm = box.space.norm(box.projected_gradient(x, gradient))
        last = kernels.Direction(momentum.step, momentum.image)
        move = kernels.Direction(np.empty(size), np.empty(size))
        stopped, weight = np.empty(size + 1, rows.order.dtype), self._weight(momentum.relaxation)
        for _ in range(most):
            momentum.iterations += 1
            kernels.sweep(self._upper, weight, at, move)
            at_bounds = stopped[: kernels.take(at, move, last, stopped)]
            kernels.leave_out(rows, at_bounds, move)
            kernels.leave_out(rows, at_bounds, last)
            *plane, square = kernels.plane(at, move, last)
            if (gnorm := math.sqrt(square)) <= target:
                break
            if (factors := _least_in_plane(*plane)) is None:
                return None
            kernels.combine(rows, at, factors[0], move, factors[1], last)
            if not kernels.rise(at.gradient, last) < 0:
                last.step[:], last.image[:] = 0.0, 0.0  # The projection has spoilt the step.
            kernels.extrapolate(at, move, last)
            if (count := momentum.iterations) > 1 and not count & (count - 1):
                if self._review(momentum, gnorm):
                    weight = self._weight(momentum.relaxation)
                if momentum.rate * (math.log10(gnorm) - math.log10(target or gnorm)) > allowance:
                    break
        return np.asarray(at.x.take(rows.place) if rows.place.size else at.x)

    def probe(self, free: Mask, relaxation: float, goal: Goal) -> Outcome:
        """How CG with SSOR ends on the `free` variables, from a random right-hand side.

        A singular matrix leaves that without a solution. So once CG has found a null vector, it
        starts again from a random vector in the range, where a negative eigenvalue has less weight.
        """
        root = np.sqrt(self._weight(relaxation)) * self._arranged(free)
        noise, out = Space(root.size).noise(5) * (root != 0), np.empty((2, root.size))

        def multiply(v: Vector) -> Vector:
            product = self._kernels.Direction(*out)
            self._kernels.split_product(self._upper, root, relaxation, v, product)
            return np.asarray(product.image)

        outcome = _conjugate_gradients(multiply, noise.copy(), goal.rtol, goal.max_iterations)
        if outcome is Outcome.BREAKDOWN:
            rhs, rtol = multiply(noise).copy(), goal.rtol * _SLIGHT
            outcome = _conjugate_gradients(multiply, rhs, rtol, goal.max_iterations)
        return outcome

    def _arranged(self, v: Vector | Mask) -> Any:
        return v.take(self._whole.order) if self._whole.order.size else np.array(v)

    def _weight(self, relaxation: float) -> Vector:
        diagonal = self._upper.diagonal
        return np.asarray(relaxation / np.where(diagonal > 0, diagonal, math.inf))

    def _review(self, momentum: Momentum, gnorm: float) -> bool:
        """Renew the forecast, and tell whether the relaxation factor has changed."""
        skew, size, curvature = self._kernels.skewness(self._upper, momentum.step)
        best = momentum.relaxation
        if curvature > 0 and skew > 0:
            condition = 0.5 + math.sqrt(skew) * math.sqrt(size) / curvature
            momentum.condition = max(momentum.condition, condition)
            best = max(2 / (1 + 2 * math.sqrt(skew / size)), 1.0)
        so_far = momentum.iterations / max(math.log10(momentum.first_gnorm / gnorm), 1.0)
        early = momentum.iterations <= _LAST_TUNING
        per_root = _ITERATIONS_PER_ROOT if early else _ITERATIONS_PER_ROOT / 2
        momentum.rate = _WORK * max(per_root * math.sqrt(momentum.condition), so_far)
        change = (2 - best) / (2 - momentum.relaxation)
        if not early or 1 / _WORTH_TUNING < change < _WORTH_TUNING:
            return False
        momentum.relaxation = min(best, 2 - _PARALLEL)
        return True


def _conjugate_gradients(multiply: Apply, residual: Vector, rtol: float, most: int) -> Outcome:
    """Only how they end; a breakdown is a direction without curvature."""
    direction, square = residual.copy(), residual.dot(residual)
    target = rtol**2 * square
    for _ in range(most):
        if square <= target:
            return Outcome.CONVERGED
        image = multiply(direction)
        if not 0 <= (curvature := direction.dot(image)) < math.inf:
            return Outcome.NEGATIVE_CURVATURE
        if curvature <= _NULL * direction.dot(direction):
            return Outcome.BREAKDOWN
        residual -= np.multiply(image, square / curvature, out=image)
        before, square = square, residual.dot(residual)
        direction *= square / before
        direction += residual
    return Outcome.MAX_ITERATIONS


def _least_in_plane(
    slope: float, last_slope: float, curvature: float, mixed: float, last_curvature: float
) -> tuple[float, float] | None:
    """The factors of the move and of the last step; None if the plane has no minimum."""
    if not (0 <= curvature < math.inf and 0 <= last_curvature < math.inf):
        return None
    if curvature == 0 or last_curvature == 0:
        return (-slope / curvature if curvature else 0.0), 0.0
    share, last_share = mixed / curvature, mixed / last_curvature
    sine = 1 - share * last_share
    if sine <= _PARALLEL:
        return (-slope / curvature, 0.0) if sine >= -_PARALLEL else None
    along, across = slope / curvature, last_slope / last_curvature
    return (share * across - along) / sine, (last_share * along - across) / sine
