"""A quadratic method works on an expansion of the routines; its answer is checked against them."""

import math

from taofw._linalg.operator import Operator
from taofw._problem.point import Point
from taofw._problem.problem import Problem
from taofw._problem.quadratic import QuadraticProblem, require_symmetric
from taofw._reasons import Reason, Stop

_MISMATCH = 1e-7  # A little above the default test's reduction, so that rounding refutes nothing.


class Expansion(QuadraticProblem):
    """The second-order model of `original` about its start, where `matrix` is the Hessian."""

    def __init__(self, original: Problem, matrix: Operator) -> None:
        super().__init__(original.space, original.counters)
        if math.isnan(matrix.asymmetry()):
            raise Stop(Reason.DIVERGED_NAN, "the Hessian is NaN or infinite at the start")
        require_symmetric(matrix, "the Hessian")
        self._original, self.metric, self.start = original, original.metric, original.start.copy()
        start = self.start
        linear = start.gradient - matrix.multiply(start.x)
        constant = start.fun - 0.5 * self.space.dot(start.x, start.gradient + linear)
        self.pose(matrix, linear, original.box, constant)

    def audit(self, point: Point) -> None:
        """Give `point` the user's own values, and raise `Stop` if they refute the model.

        A refuted point that is worse than the start is replaced by the start.
        """
        space, origin, truth = self.space, self.start, point.copy()
        if space.all(point.x == origin.x):
            return point.copy_from(origin)
        with self.counters.without_limit():
            self._original.evaluate(truth)
        self.evaluate(point)
        slopes = space.norm(origin.gradient) + space.norm(point.gradient) + space.norm(self.linear)
        noise = space.norm(space.zeros() + self._original.gradient_error(truth))
        values = abs(origin.fun) + abs(point.fun) + slopes * space.norm(point.x - origin.x)
        precision = self._original.precision
        mismatch = max(_MISMATCH, 100 * max(precision.epsilon, precision.gradient_epsilon))
        agrees = (
            abs(truth.fun - point.fun) <= mismatch * values
            and space.norm(truth.gradient - point.gradient) <= mismatch * slopes + noise
        )
        point.copy_from(truth if agrees or truth.fun <= origin.fun else origin)
        if not agrees:
            raise Stop(
                Reason.DIVERGED_NOT_QUADRATIC,
                "the objective is not the quadratic that its Hessian at the start describes: use "
                "tao_tron for a nonlinear objective, or check the Hessian with -tao_test_hessian",
            )
