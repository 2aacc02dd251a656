"""The Newton equations of the interior point method, reduced to (A + Cᵀ (z / s) C) dx = rhs."""

import attrs
import numpy as np

from tao_bound.bqpip.inequalities import Inequalities
from tao_bound.convexity import Curvature
from taofw.plugin import KSP, Goal, MatrixFree, Operator, Point, QuadraticProblem, Space, Vector

# Keeps the matrix regular where A is singular on variables that are far from any bound.
_REGULARIZATION = 1e-14


@attrs.frozen(eq=False)
class Direction:
    """The changes of x, of the slacks and of the multipliers."""

    x: Vector
    slack: Vector
    multiplier: Vector


class _Diagonal(MatrixFree):
    """Lets Jacobi's preconditioner see the barrier terms beside a matrix-free A."""

    def __init__(self, space: Space, entries: Vector) -> None:
        super().__init__(space, lambda v: entries * v)
        self._entries = entries

    def diagonal(self) -> Vector:
        return self._entries.copy()


class NewtonSystem:
    """`prepare` it at an iterate, then `solve` for any number of targets."""

    def __init__(
        self, problem: QuadraticProblem, bounds: Inequalities, curvature: Curvature, ksp: KSP
    ) -> None:
        self.problem, self.space = problem, problem.space
        self.bounds, self.curvature, self.ksp = bounds, curvature, ksp
        self._matrix: Operator = problem.matrix
        if not self.space.all(bounds.movable):
            self._matrix = problem.matrix.restrict(bounds.movable, "mask").operator
        self._scale = np.where(bounds.movable, curvature.scale, 1.0)

    def reach(self, point: Point) -> Vector:
        """How far each variable may have to move, judged by a scaled steepest descent step."""
        space, scale = self.space, self._scale
        gradient = self.problem.box.projected_gradient(point.x, point.gradient)
        descent = gradient / scale
        slope, curvature = space.dots(
            (descent, gradient), (descent, self._matrix.multiply(descent))
        )
        length = slope / max(curvature, 1e-6 * slope) if slope > 0 else 1.0
        root = np.sqrt(scale)
        reach: Vector = length * space.max(np.abs(descent) * root) / root
        return reach

    def prepare(self, gradient: Vector, slack: Vector, multiplier: Vector) -> None:
        self._gradient, self._slack, self._multiplier = gradient, slack, multiplier
        barrier = self.bounds.collect(multiplier / slack)
        diagonal = self._scale + barrier
        self._barrier_inverse = barrier / diagonal / diagonal
        self._operator = self._matrix.shifted(barrier + _REGULARIZATION * self._scale)
        if not self._operator.preconditioning.has_entries:
            self._operator.stand_in = _Diagonal(self.space, diagonal)
        self.ksp.prepare(self._operator)

    def solve(self, target: Vector, rtol: float) -> Direction:
        """Newton's direction towards dual feasibility and slack * multiplier = `target`."""
        bounds, slack, multiplier = self.bounds, self._slack, self._multiplier
        rhs = (bounds.transpose(target / slack) - self._gradient) * bounds.movable
        # The rows of the nearly active variables are huge, and all but diagonal. Solving them
        # first leaves a residual whose relative reduction means something for the others.
        dx = rhs * self._barrier_inverse
        solution = self.ksp.solve(rhs - self._operator.multiply(dx), Goal(rtol=rtol))
        dx += solution.step
        dx *= bounds.movable
        if solution.flat_direction is not None:
            self.curvature.check(solution.flat_direction * bounds.movable, self._gradient)
        self.curvature.check(dx, self._gradient, self.space.dot(dx, self._matrix.multiply(dx)))
        change = bounds.apply(dx)
        return Direction(dx, change, (target - multiplier * change) / slack - multiplier)
