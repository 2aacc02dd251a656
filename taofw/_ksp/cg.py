"""Preconditioned conjugate gradients, which stop where the operator is not positive definite."""

import math

from taofw._components.linear_solver import KSP, Goal, Outcome, Solution
from taofw._linalg.space import Vector


class ConjugateGradients(KSP):
    """Conjugate gradients (Hestenes and Stiefel) for symmetric positive definite systems."""

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        operator, space = self.operator, self.operator.space
        step, direction, residual = space.zeros(), space.zeros(), rhs.copy()
        target, previous, best = math.nan, math.inf, 0.0
        for done in range(goal.max_iterations):
            smoothed = self.preconditioner.apply(residual)
            square, product = space.dots((residual, residual), (residual, smoothed))
            if done == 0:
                target = goal.rtol**2 * square
            if square <= target:
                return Solution(step, Outcome.CONVERGED, done)
            if not 0 < product < math.inf:
                return Solution(step, Outcome.BREAKDOWN, done)
            direction *= product / previous
            direction += smoothed
            image = operator.multiply(direction)
            curvature = space.dot(direction, image)
            if curvature <= 0:
                return Solution(step, Outcome.NEGATIVE_CURVATURE, done, flat_direction=direction)
            length = product / curvature
            if not 0 < length < math.inf:
                return Solution(step, Outcome.BREAKDOWN, done)
            image *= length
            residual -= image
            step += length * direction
            previous, decrease = product, 0.5 * length * product
            best = max(best, decrease)
            if decrease < goal.diminishing * best:
                return Solution(step, Outcome.CONVERGED, done + 1)
        return Solution(step, Outcome.MAX_ITERATIONS, goal.max_iterations)
