"""A point that may be a solution, with what is known of the sizes and errors around it."""

import math

import numpy as np

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._problem.differences.noise import measure_noise
from taofw._problem.differences.stencil import box_around
from taofw._problem.point import Point
from taofw._problem.problem_class import ProblemClass

ACCURACY = 1e-7
"""Of each variable, relative to its size: six right digits, and one to spare for the estimate."""
ZERO = 1e-8
"""A variable is zero to the last digit of its start at this share of its way, times `ACCURACY`."""
ROUNDINGS = 4.0
"""How many times ε a sum of a few terms may be off."""
_NEGLIGIBLE = 1e-10  # Of the decrease so far: ACCURACY², with room for a condition of 1e4.


class Neighbourhood:
    """`matrix` is the Hessian or Jacobian, if the method works with one that the user gave."""

    def __init__(
        self,
        problem: ProblemClass,
        point: Point,
        origin: Vector,
        first_fun: float,
        use_matrix: bool,
    ) -> None:
        self.problem, self.space, self.origin = problem, problem.space, origin
        self.first_fun = first_fun
        self.functions = problem.local_model()
        self.differenced = self.functions is problem and problem.approximates_gradient
        self.epsilon = problem.precision.gradient_epsilon
        self.has_objective, self.symmetric = problem.has_objective, problem.traits.symmetric
        self.noise = 0.0
        """Of f."""
        self.gradient_noise: Vector | float = 0.0
        self.is_measured = self.is_noisy = False
        self.move_to(point)
        self.matrix: Operator | None = self.functions.hessian(point) if use_matrix else None

    def move_to(self, point: Point) -> None:
        self.point, self.x = point, point.x
        self.box, self.slope = self.problem.face(point), self.problem.slope(point)
        self.magnitude, self.travel = np.abs(point.x), np.abs(point.x - self.origin)
        self.extent = np.minimum(self.magnitude, self.travel)
        """The size of each variable, be it far from zero or from its start."""

    def at(self, x: Vector, *, gradient: bool = True) -> Point:
        point = Point(x, self.space.empty())
        self.functions.evaluate(point, gradient)
        return point

    def along(self, move: Vector, step: float, *, gradient: bool = True) -> Point:
        box = box_around(self.box, self.x)
        return self.at(box.move(self.x, step, move, self.space.empty()), gradient=gradient)

    def value_error(self) -> float:
        """The change in f that means nothing: that of rounding f and x, or of noise."""
        terms = abs(self.point.fun) + self.space.dot(np.abs(self.slope), self.magnitude)
        return ROUNDINGS * max(self.problem.precision.epsilon * terms, self.noise)

    def unrealized(self, decrease: float) -> float:
        """A `decrease` of f that is still to be had, over a negligible one; as a ratio of steps."""
        if not (self.has_objective and decrease > 0):
            return 0.0
        negligible = max(_NEGLIGIBLE * abs(self.first_fun - self.point.fun), self.value_error())
        return math.sqrt(decrease / negligible) if negligible else 0.0

    def gradient_error(self) -> Vector | float:
        """Beyond rounding."""
        return ROUNDINGS * self.gradient_noise + self.functions.gradient_error(self.point)

    def sizes(self) -> Vector:
        """For a line along which to measure noise; none is zero."""
        sizes = np.maximum(self.extent, np.maximum(self.magnitude, self.travel) * math.sqrt(ZERO))
        return np.where(sizes > 0, sizes, 1.0)

    def measure(self) -> bool:
        """Measure the noise, and fit difference steps to it. Returns whether those changed."""
        problem, sizes, self.is_measured = self.problem, self.sizes(), True
        if self.functions is not problem or problem.traits.quadratic:
            return False
        self.noise, changed = problem.refine(self.point, sizes)
        self.is_noisy = problem.precision.noise > 0
        self.move_to(self.point)
        if not self.differenced:

            def field(x: Vector) -> Vector:
                point = self.at(x)
                return point.gradient if point.fun < math.inf else np.full_like(x, math.nan)

            box = box_around(self.box, self.x)
            self.gradient_noise, beyond = measure_noise(field, self.x, box, sizes, self.epsilon)
            self.is_noisy |= self.space.any(beyond)
        return changed
