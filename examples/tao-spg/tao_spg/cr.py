"""Preconditioned conjugate residuals (Stiefel, 1955)."""

import math

from taofw.plugin import KSP, Goal, Outcome, Solution, Vector


class ConjugateResiduals(KSP):
    """For symmetric systems: like CG, but each iterate has the smallest residual."""

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        operator, space = self.operator, self.operator.space
        step, direction, image = space.zeros(), space.zeros(), space.zeros()
        residual, smoothed = rhs.copy(), self.preconditioner.apply(rhs).copy()
        target, previous = goal.rtol * space.norm(rhs), math.inf
        for done in range(goal.max_iterations):
            if space.norm(residual) <= target:
                return Solution(step, Outcome.CONVERGED, done)
            product = operator.multiply(smoothed)
            curvature = space.dot(smoothed, product)
            if curvature <= 0:
                return Solution(step, Outcome.NEGATIVE_CURVATURE, done, flat_direction=smoothed)
            direction = smoothed + curvature / previous * direction
            image = product + curvature / previous * image
            smoothed_image = self.preconditioner.apply(image)
            square = space.dot(image, smoothed_image)
            if not 0 < square < math.inf:
                return Solution(step, Outcome.BREAKDOWN, done)
            length, previous = curvature / square, curvature
            step += length * direction
            residual -= length * image
            smoothed -= length * smoothed_image
        return Solution(step, Outcome.MAX_ITERATIONS, goal.max_iterations)
