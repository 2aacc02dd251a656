"""The problem in the method's own terms: min f(w) with r(w) = c(x) - s = 0 and bounds on w.

w holds this rank's scaled variables x, and then a slack s for each of its constraints. The slack
of an equation is fixed. Each finite bound on an entry that can move has a gap and a multiplier z.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from tao_constrained.kkt import scaled
from tao_constrained.problem.constrained import Constrained
from tao_constrained.scaling import Scales
from taofw.plugin import EPSILON, Point, Vector

_DAMPING = 1e-5  # κ_d of Wächter and Biegler (2006): it keeps w from fleeing a lone bound.
_RESOLVED = 16 * EPSILON  # A gap below this share of its bound is lost in the rounding of w.
PUSH = 1e-2  # Their κ_1 and κ_2.
_CLEAR = 1e-7  # A gap below this share of its variable is that of an earlier answer.


@attrs.define(eq=False)
class Iterate:
    """A primal-dual point. Its arrays are replaced, and never changed."""

    w: Vector
    gaps: Vector
    y: Vector
    z: Vector


class Direction(NamedTuple):
    """The change of each part of an `Iterate`."""

    w: Vector
    gaps: Vector
    y: Vector
    z: Vector


class Trial(NamedTuple):
    """A primal point whose constraints are evaluated."""

    point: Point
    w: Vector
    gaps: Vector
    residual: Vector
    violation: float
    """The 1-norm of the residual; inf if that is not finite."""


class SlackForm:
    """The bounds on w, and the way between it and the user's problem."""

    def __init__(self, problem: Constrained, scales: Scales) -> None:
        self.problem, self.scales, self.space = problem, scales, problem.space
        self.n, box, limits = problem.space.local_size, problem.box, problem.constraints
        units = np.concatenate((scales.x, scales.rows))
        self.lower = np.concatenate((box.lower, limits.lower)) / units
        self.upper = np.concatenate((box.upper, limits.upper)) / units
        self.moves = self.lower < self.upper
        below, above = (self.moves & np.isfinite(side) for side in (self.lower, self.upper))
        self._at = np.concatenate((np.flatnonzero(below), np.flatnonzero(above)))
        self._sign = np.repeat((1.0, -1.0), (below.sum(), above.sum()))
        self._bound = np.concatenate((self.lower[below], self.upper[above]))
        self._damping = _DAMPING * (below != above)[self._at]
        self.bounds = self.space.count(below) + self.space.count(above)
        self.limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        self.moves[self.n :] &= self.limited
        self.row_weights = self.limited / scales.rows
        self.columns = scales.x * self.moves[: self.n]
        self.all_columns = np.concatenate(self.space.gather(self.columns))

    def start(self, point: Point, push: float = PUSH) -> Trial:
        """At x as it is, with the slacks pushed inside their limits."""
        w = np.concatenate((point.x / self.scales.x, self.problem.values(point) / self.scales.rows))
        inside = pushed(w, self.lower, self.upper, 1.0, push)
        w[self.n :] = inside[self.n :]
        least = _RESOLVED * np.maximum(np.abs(self._bound), EPSILON)
        return self.trial(point, w, np.maximum(self._gaps(w), least))

    def trial(self, point: Point, w: Vector, gaps: Vector) -> Trial:
        values = self.problem.values(point) / self.scales.rows
        residual = (values - w[self.n :]) * self.limited
        violation = self.space.sum(np.abs(residual).sum())
        return Trial(point, w, gaps, residual, violation if violation < math.inf else math.inf)

    def move(
        self, start: Trial, direction: Direction, step: float, *, resets: bool = True
    ) -> Trial:
        """Evaluate the constraints, but not yet f, further along."""
        problem = self.problem
        w = np.clip(start.w + step * direction.w, self.lower, self.upper)
        point = Point(problem.box.project(w[: self.n] * self.scales.x), self.space.empty())
        values = problem.constraints.values(point.x)
        problem.set_values(point, values)
        gaps, rounded = self._gaps(w), start.gaps + step * direction.gaps
        gaps = np.where(gaps > _RESOLVED * np.abs(self._bound), gaps, rounded)
        # A slack takes its constraint's value where the barrier gains by that too.
        matched = np.concatenate((w[: self.n], values / self.scales.rows))
        wider = self._gaps(matched)
        gain = self.sum_at_entries(np.log(np.maximum(wider, 0.0) / gaps))
        better = (gain > 0) & resets
        better[: self.n] = False
        w, gaps = np.where(better, matched, w), np.where(better[self._at], wider, gaps)
        return self.trial(point, w, gaps)

    def merit(self, trial: Trial, mu: float) -> float:
        """The barrier function φ."""
        return trial.point.fun / self.scales.f + mu * self.barrier(trial.gaps)

    def noise(self, trial: Trial) -> tuple[float, float]:
        """The changes that mean nothing, in f and in the violation, at a complete point."""
        errors = self.problem.value_errors(trial.point)
        of_f = self.problem.fun_error(trial.point) / self.scales.f
        return of_f, self.space.dot(errors, self.row_weights)

    def barrier(self, gaps: Vector) -> float:
        """The term that μ multiplies."""
        return self.space.sum(self._damping @ gaps - np.log(gaps).sum())

    def barrier_gradient(self, gaps: Vector) -> Vector:
        return self.pull(self._damping - 1 / gaps)

    def pull(self, per_bound: Vector) -> Vector:
        """The gradient of Σ per_bound × gaps."""
        return self.sum_at_entries(self._sign * per_bound)

    def sum_at_entries(self, per_bound: Vector) -> Vector:
        return np.bincount(self._at, per_bound, self.lower.size).astype(np.float64, copy=False)

    def along_gaps(self, dw: Vector) -> Vector:
        return np.asarray(self._sign * dw[self._at])

    def average(self, per_bound: Vector) -> float:
        return self.space.sum(per_bound.sum()) / max(self.bounds, 1)

    def longest_step(self, values: Vector, change: Vector, fraction: float) -> float:
        """The step of at most 1 that uses up no more than `fraction` of any positive value."""
        return fraction / max(self.space.max(-change / values), fraction)

    def gradient(self, point: Point) -> Vector:
        return np.concatenate((point.gradient * self.columns / self.scales.f, 0 * self.row_weights))

    def transposed(self, point: Point, y: Vector) -> Vector:
        """The gradient of yᵀr."""
        pull = self.problem.jacobian(point).multiply_transposed(y * self.row_weights)
        return np.concatenate((pull * self.columns, -y * self.moves[self.n :]))

    def jacobian_rows(self, point: Point) -> Any:
        return scaled(self.problem.jacobian_rows(point), self.row_weights, self.all_columns)

    def hessian_rows(self, rows: Any) -> Any:
        return scaled(rows, self.columns / self.scales.f, self.all_columns)

    def user_multipliers(self, y: Vector) -> Vector:
        return y * self.row_weights * self.scales.f

    def own_multipliers(self, y: Vector) -> Vector:
        return y * self.limited * self.scales.rows / self.scales.f

    def _gaps(self, w: Vector) -> Vector:
        return np.asarray(self._sign * (w[self._at] - self._bound))


def pushed(v: Vector, lower: Vector, upper: Vector, size: Vector | float, push: float) -> Vector:
    """`v`, kept away from each bound by a share of its `size`, or of the room between them."""
    size = np.minimum(size, upper - lower)
    # A large size may be only the distance from the origin, so a gap that is wide enough in the
    # user's unit stays.
    enough = np.maximum(push * np.minimum(size, 1.0), _CLEAR * size)
    stays = np.minimum(v - lower, upper - v) >= enough
    return np.where(stays, v, np.clip(v, lower + push * size, upper - push * size))
