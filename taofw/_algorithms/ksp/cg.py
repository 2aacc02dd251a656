"""Preconditioned conjugate gradients, which stop where the operator is not positive definite.

The iterates grow in the norm of the preconditioner, and that norm follows from the scalars of
the iteration. So the same loop serves in a trust region, at no cost in vector operations.
"""

import math

import attrs
import numpy as np

from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Solution


@attrs.define
class _Path:
    """The step s and the direction p, by their inner products in the norm of the region."""

    ss: float = 0.0
    sp: float = 0.0
    pp: float = 0.0
    decrease: float = 0.0

    def turn(self, beta: float, product: float) -> None:
        self.sp *= beta
        self.pp = product + beta * beta * self.pp

    def advance(self, length: float, product: float, curvature: float) -> None:
        self.ss += length * (2 * self.sp + length * self.pp)
        self.sp += length * self.pp
        self.decrease += length * (product - 0.5 * length * curvature)

    def room(self, radius: float) -> float:
        """The length along p to the boundary, in a form that neither cancels nor overflows."""
        if radius in (0.0, math.inf):
            return radius
        speed = math.sqrt(self.pp) or math.nan
        ahead, left = self.sp / speed / radius, max(1 - self.ss / radius / radius, 0.0)
        root = math.sqrt(ahead * ahead + left)
        return radius / speed * (left / (root + ahead) if ahead > 0 else root - ahead)


class ConjugateGradients(KSP):
    """Conjugate gradients (Hestenes and Stiefel) for symmetric positive definite systems."""

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        operator, space = self.operator, self.operator.space
        radius, weights = (goal.radius, goal.weights) if self.trust_region else (math.inf, None)
        unweighted = isinstance(weights, float) and weights == 1.0
        test_early = self.preconditioner.costly and self.problem.metric.is_euclidean
        step, direction, residual = space.zeros(), space.zeros(), rhs.copy()
        path, done, target, previous, best = _Path(), 0, math.nan, math.inf, 0.0

        def finish(outcome: Outcome, flat: Vector | None = None) -> Solution:
            norm = math.sqrt(max(path.ss, 0.0))
            return Solution(step, outcome, done, norm, path.decrease, flat_direction=flat)

        while True:
            smoothed = self.preconditioner.apply(residual)
            square, product = space.dots((residual, residual), (residual, smoothed))
            if square != 0 and not 0 < product < math.inf:
                return finish(Outcome.BREAKDOWN)
            # Under a user's inner product the 2-norm means nothing, and depends on the mesh.
            error = square if self.problem.metric.is_euclidean else product
            if done == 0:
                target = goal.rtol**2 * error
            if error <= target < math.inf:
                return finish(Outcome.CONVERGED)
            if done == goal.max_iterations:
                return finish(Outcome.MAX_ITERATIONS)

            direction *= product / previous
            direction += smoothed
            image = operator.multiply(direction)
            if weights is None:
                curvature = space.dot(direction, image)
                path.turn(product / previous, product)
            else:
                weighted = direction if unweighted else weights * direction
                pairs = (direction, image), (step, weighted), (direction, weighted)
                curvature, path.sp, path.pp = space.dots(*pairs)
            room = path.room(radius)
            if curvature <= 0 and room == math.inf:
                return finish(Outcome.NEGATIVE_CURVATURE, direction)
            length = min(product / curvature, room) if curvature > 0 else room
            if not math.isfinite(curvature + length):
                return finish(Outcome.BREAKDOWN)

            image *= length
            residual -= image
            step += np.multiply(direction, length, out=image)
            path.advance(length, product, curvature)
            done += 1
            if curvature <= 0:
                return finish(Outcome.NEGATIVE_CURVATURE, direction)
            if length == room:
                return finish(Outcome.BOUNDARY)
            if test_early and space.dot(residual, residual) <= target:
                return finish(Outcome.CONVERGED)
            previous, decrease = product, 0.5 * length * product
            best = max(best, decrease)
            if decrease < goal.diminishing * best:
                return finish(Outcome.CONVERGED)
