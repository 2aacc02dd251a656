"""Proofs that a program has no solution. All work in the method's units."""

import math

import numpy as np

from tao_constrained.problem.constrained import Constrained
from tao_constrained.problem.precision import SINGLE
from tao_constrained.qpip.path import ACCURATE
from tao_constrained.qpip.program import Program
from taofw.plugin import EPSILON, Vector

_NEGLIGIBLE = 1e-9  # Of a proof's largest entry: what the regularization leaves in the others.
_REMOTE = 1e8  # A solution this many times larger than the iterate is lost in rounding.
_REMOTE_OF_SETTLED = 1e4  # Enough beside a minimum of the violation, which is evidence itself.
_NAMED, _MOST_NAMES = 1e-3, 6  # Rows of less weight are those that the iterate merely touches.
_SUSPECT = 100.0  # A direction within this factor of a ray's tolerances is worth a closer look.


class Certificates:
    """For the user's program."""

    def __init__(self, program: Program, problem: Constrained) -> None:
        self._program, self._problem, self._space = program, problem, program.space
        given = problem.objective.application.matrix
        is_single = getattr(given, "dtype", None) == np.float32
        of_rows = self._space.max(problem.constraints.data_epsilon)
        self.precision = SINGLE if is_single else max(of_rows, EPSILON)
        """Of the data."""
        self.accuracy = max(ACCURATE, 8 * self.precision)
        """Data that miss being consistent by less than this share of themselves are taken to be."""
        self._tolerance, self._flat = max(_NEGLIGIBLE, 100 * self.precision), 50 * EPSILON
        if is_single:  # The class shifts a matrix that is singular, by √k ε for rows of k entries.
            longest = self._space.max(1.0 * np.diff(program.hessian.local_rows().indptr))
            self._flat = 3 * SINGLE * math.sqrt(longest)
        self.stiffness = 1e3 / self._tolerance
        """Enough to bring the steepest ray within the tolerances."""

    def conflict(self, y: Vector, size: float, *, settled: bool = False) -> Vector | None:
        """Weights, made from `y`, with which the limits add up to 0 < 0 (Farkas's lemma), or None.

        They prove that no feasible point lies within many times `size`.
        """
        program, remote = self._program, size * (_REMOTE_OF_SETTLED if settled else _REMOTE)
        limits = np.where(y > 0, program.upper[program.n :], program.lower[program.n :])
        y = self._cleaned(y * (np.abs(limits) < remote))
        weights = np.concatenate((-program.jacobian.multiply_transposed(y), y))
        limits = np.where(weights > 0, program.upper, program.lower)
        is_near = np.abs(limits) < remote
        terms = weights * np.where(is_near, limits, 0.0)
        total, magnitude, unmet = self._space.sum_each(
            [terms.sum(), np.abs(terms).sum(), np.abs(weights[~is_near]).sum()]
        )
        doubt = self.accuracy * magnitude + 8 * EPSILON * size + remote * unmet
        return weights if total + doubt < 0 else None

    def names(self, weights: Vector) -> str:
        """The constraints and bounds that take part in a conflict."""
        n, weights = self._program.n, weights * (np.abs(weights) > _NAMED)
        names = self._problem.constraints.names(weights[n:], _MOST_NAMES)
        for index, weight in sorted(self._problem.space.largest(weights[:n], _MOST_NAMES)):
            side = "upper" if weight > 0 else "lower"
            names += [f"the {side} bound of x[{index}]"] * bool(weight)
        others = self._space.count(weights != 0) - len(names)
        return ", ".join(names) + f" and {others} more" * (others > 0)

    def is_ray(self, direction: Vector, *, roughly: bool = False) -> bool:
        """Whether f falls without end along `direction`, and no limit stands in the way."""
        program, space, n = self._program, self._space, self._program.n
        ahead = np.where(direction > 0, program.upper[:n], program.lower[:n])
        ray, slack = self._cleaned(direction * np.isinf(ahead)), _SUSPECT if roughly else 1.0
        steepest = space.max(np.abs(program.linear))
        if not space.dot(program.linear, ray) < -10 * self._tolerance * steepest:
            return False
        rates = program.jacobian.multiply(ray)
        blocked = np.isfinite(np.where(rates > 0, program.upper[n:], program.lower[n:]))
        if space.max(np.abs(rates) * blocked) > slack * self._tolerance:
            return False
        curvature, size = space.dots(
            (ray, program.hessian.multiply(ray)), (ray, program.curvatures * ray)
        )
        return curvature <= slack * (self._flat * size + (self._tolerance / 10) ** 2)

    def _cleaned(self, v: Vector) -> Vector:
        """With a largest entry of 1, and zeros for negligible ones."""
        largest = self._space.max(np.abs(v))
        if not 0 < largest < math.inf:
            return np.zeros_like(v)
        return np.where(np.abs(v) > _NEGLIGIBLE * largest, v / largest, 0.0)
