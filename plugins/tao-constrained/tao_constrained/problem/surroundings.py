"""What evaluations beside an iterate show: the noise, and how the gradient responds to x."""

import functools
import math
from collections.abc import Callable

import numpy as np

from tao_constrained.problem.constrained import ROUNDING, Constrained, rows_of
from tao_constrained.problem.constraints import with_random_signs
from tao_constrained.problem.precision import Noise
from taofw.plugin import Operator, Point, Vector, measure_noise

_PROBE = 1e-4  # Short enough to be local, and long enough that a kink passes for no curvature.
_LOCAL = 1e-2  # Over this share of the lengths, a function keeps its size, and its noise.
_CURVED = 1e3  # A constraint's gradient is taken to change by no more over the lengths.
_FEW = 100  # Up to here, the noise of a differenced gradient is worth 11 more of those.
SETTLED = 1e-3  # Of the lengths: within this, x has settled, and what was measured still holds.
_LEAST_SIZE = 1e-4  # Of a variable or its travel: a move that leaves it twelve digits.


class Surroundings:
    """It keeps what it finds in `problem.learnt`."""

    def __init__(self, problem: Constrained, reach: Callable[[Vector], Vector]) -> None:
        self._problem, self._space, self.reach = problem, problem.space, reach

    def measure_noise(self, point: Point) -> bool:
        """Whether it is beyond rounding, or the steps of a differenced gradient have changed."""
        problem, space, x = self._problem, self._space, point.x
        learnt, constraints, sizes = problem.learnt, problem.constraints, self.sizes(x)
        known = learnt.noise.at
        if known is not None and space.all(np.abs(x - known) <= SETTLED * sizes):
            return False
        learnt.noise = noise = Noise(x.copy())
        noise.fun, changed = problem.objective.refine(point, sizes)
        if not constraints.is_linear:
            epsilon, terms = learnt.constraints.relative, problem.value_terms(point)
            noise.values, beyond = measure_noise(constraints.values, x, problem.box, sizes, epsilon)
            shares = beyond * noise.values / np.where(terms > 0, terms, math.inf)
            noise.share = min(max(space.max(shares), 0.0), SETTLED)
        if noise.share:  # A new array has its Jacobian taken anew, with steps that fit.
            y = problem.multipliers(point)
            problem.set_values(point, problem.values(point).copy())
            problem.set_multipliers(point, y)
        problem.set_multipliers(point, problem.multipliers(point))
        differenced = space.any(constraints.is_differenced)
        if not problem.objective.approximates_gradient and (space.size <= _FEW or not differenced):
            slope_at = functools.partial(problem.gradient_near, point)
            noise.slope, beyond = measure_noise(slope_at, x, problem.box, sizes, problem.epsilon())
            changed |= space.any(beyond)
        return changed or max(noise.share, problem.precision.noise) > 0

    def forget_distant_noise(self, x: Vector) -> None:
        """Errors that were large at one point must excuse nothing at another."""
        problem, known = self._problem, self._problem.learnt.noise.at
        if known is not None and self._space.any(np.abs(x - known) > _LOCAL * self.sizes(x)):
            problem.learnt.noise = Noise()
            if not problem.objective.approximates_gradient:  # Or else it is measured again.
                problem.precision.noise = 0.0

    def sizes(self, x: Vector) -> Vector:
        """For a move that must change the values; none is zero."""
        sizes = np.maximum(
            self._problem.lengths(x), _LEAST_SIZE * np.maximum(self.reach(x), np.abs(x))
        )
        return np.where(sizes > 0, sizes, 1.0)

    def known_response(self, point: Point, lengths: Vector) -> Vector | None:
        """The change of each entry of the gradient over the `lengths`, if the Hessians tell it."""
        problem = self._problem
        if not problem.has_hessians or (hessian := problem.known_hessian(point)) is None:
            return None
        assert problem.objective_hessian is not None
        total = own = self._absolute_product(hessian, lengths)
        if hessian is not problem.objective_hessian:
            own = self._absolute_product(problem.objective_hessian, lengths)
        return self._credible(point, lengths, total, own)

    def _absolute_product(self, matrix: Operator, lengths: Vector) -> Vector:
        if not matrix.has_entries:
            return with_random_signs(matrix.multiply, self._space, lengths)
        sizes = self._problem.backend.assemble(abs(rows_of(matrix)), symmetrize=False)
        return np.nan_to_num(sizes.multiply(lengths), posinf=0.0)

    def probed_response(self, point: Point, lengths: Vector) -> Vector:
        x, share = self.beside(point.x, lengths)
        gradient, pull = self._problem.gradients_near(point, x)
        changes = gradient + pull - self._problem.slope(point), gradient - point.gradient
        total, own = (np.nan_to_num(np.abs(change) / share, posinf=0.0) for change in changes)
        return self._credible(point, lengths, total, own)

    def _credible(self, point: Point, lengths: Vector, total: Vector, own: Vector) -> Vector:
        """The `total` response, but not far beyond f's `own` and the terms of the gradient.

        Where a constraint's gradient vanishes, its multiplier grows without limit, and so would
        the curvature that excuses a slope.
        """
        problem = self._problem
        sizes = problem.constraints.absolute(problem.jacobian(point))
        pull = sizes.multiply_transposed(np.abs(problem.multipliers(point)))
        change = self._space.max(np.maximum(pull, own) * lengths)
        return np.minimum(total, own + _CURVED * change / np.where(lengths > 0, lengths, math.inf))

    def beside(self, x: Vector, lengths: Vector) -> tuple[Vector, float]:
        """A point in the box that differs by a small share of all `lengths`, and that share."""
        box, draw = self._problem.box, self._space.noise(3)
        share = max(_PROBE, math.sqrt(ROUNDING * self._problem.epsilon()))
        move = share * lengths * (draw + np.sign(draw)) / 2
        blocked = (x + move < box.lower) | (x + move > box.upper)
        return box.project(x + np.where(blocked, -move, move)), share
