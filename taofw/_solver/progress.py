"""The core's own record of a solve: its best point, its history and whether it still advances."""

import math
from collections.abc import Sequence
from typing import ClassVar

import attrs

from taofw._linalg.space import EPSILON, Vector
from taofw._problem.point import Point
from taofw._solver.tolerances import Measures

_ROUNDING = 8 * EPSILON  # Of a value that is the sum of a few terms.
_FIRST_REVIEW = 100  # Iterations, and ten a variable: a look then costs a tenth of the work.
_SOONEST, _LATEST = 0.3, 1e-4  # The fall in gnorm between two looks; the estimate is rough.
_CLEARLY_LOWER = 0.9  # A run of such gains soon adds up to a digit.


@attrs.define(eq=False)
class Schedule:
    """When the default test is to look, and what it has found. All is in the method's units."""

    gnorm: float = math.nan
    first_gnorm: float = math.nan
    threshold: float = math.nan
    """The gnorm at which to look next."""
    review_at: float = math.inf
    is_slow: bool = False
    restarts: int = 0
    restarted_at: int = -1
    futile: int = 0
    saddle_fun: float = math.inf
    plateau: Vector | None = None
    """The last point that was found to lie on one."""
    failure: str = attrs.field(default="", metadata={"former_name": "doubt"})
    """Why the last point that looked like a solution is none."""
    step: float = math.inf
    """The last, relative to the variables' sizes, if those are followed."""
    step_threshold: float = 0.0
    """A fast method's error is about the square of its last step."""
    retired_fields: ClassVar = ("origin",)  # The scaling holds it.

    @property
    def is_due(self) -> bool:
        return self.gnorm <= self.threshold or self.step <= self.step_threshold

    def begin(self, size: int, reduction: float) -> None:
        self.first_gnorm = self.gnorm if self.gnorm < math.inf else 0.0  # Or it is not known.
        self.threshold, self.step_threshold = reduction * self.first_gnorm, math.sqrt(reduction)
        self.review_at = min(_FIRST_REVIEW + 10 * size, 10 * _FIRST_REVIEW)

    def look_later(self, excess: float) -> None:
        """Once gnorm has fallen by about the `excess` of the step over its tolerance."""
        fall = min(max(_SOONEST / excess, _LATEST), _SOONEST) if excess > 0 else _LATEST
        self.threshold = min(self.threshold, fall * self.gnorm)
        self.step_threshold = min(self.step_threshold, fall * self.step)

    def reopen(self, reduction: float) -> None:
        """After a move to another place, where earlier looks say nothing."""
        self.threshold = max(self.threshold, reduction * max(self.first_gnorm, self.gnorm))
        self.step, self.step_threshold = math.inf, math.sqrt(reduction)

    def is_time_to_review(self, nit: int) -> bool:
        """Whether the solve has again taken twice as long, which bad units may be to blame for."""
        if due := nit >= self.review_at:
            self.review_at, self.is_slow = 2 * nit, True
        return due


@attrs.define(eq=False)
class Progress:
    """Kept apart from the method's state, so that a result never depends on a half-done step."""

    best: Point
    """In the method's units."""
    schedule: Schedule = attrs.field(factory=Schedule, metadata={"former_name": "watch"})
    borrows: bool = False
    """Whether `best` may share the iterate's arrays for the length of a step."""
    borrowed: bool = False
    """Whether it does so now."""
    best_gnorm: float = math.nan
    best_fun: float = math.nan
    """As it is reported."""
    best_rank: tuple[float, ...] = ()
    now: Measures = attrs.Factory(Measures)
    nit: int = 0
    history: list[tuple[int, float, float, float, float, int]] = attrs.Factory(list)
    idle: int = 0
    """Iterations since either f or gnorm last reached a clearly new low."""
    low_violation: float = 0.0
    low_fun: float = math.inf
    low_gnorm: float = math.inf
    retired_fields: ClassVar = ("probe_below",)

    def keep(self, point: Point) -> None:
        """Make `point`, which `now` measures, the one to return."""
        try:
            if self.borrows:
                self.borrowed = True
                values = point.x, point.gradient, point.fun, point.has_gradient
                self.best = Point(*values, class_values=point.class_values)
            else:
                self.best.copy_from(point)
            self.best_fun, self.best_gnorm = self.now.fun, self.now.gnorm
        except KeyboardInterrupt:
            self.keep(point)  # Half a copy is no point at all.
            raise

    def secure(self) -> None:
        """Give the best point arrays of its own, before the method may use the borrowed ones."""
        if self.borrowed:
            self.best, self.borrowed = self.best.copy(), False

    def record(self, point: Point, rank: Sequence[float], step_length: float, nfev: int) -> None:
        fun, gnorm = self.now.fun, self.now.gnorm
        if (
            not _is_worse(rank, self.best_rank or (0.0, self.best.fun, self.best_gnorm))
            or not self.history
        ):
            self.keep(point)
            self.best_rank = tuple(rank)
        else:
            self.secure()
        self.history.append((self.nit, fun, gnorm, self.now.cnorm, step_length, nfev))
        self.idle += 1
        self.low_violation = rank[0] if len(self.history) == 1 else self.low_violation
        if rank[0] < _CLEARLY_LOWER * self.low_violation:
            self.low_violation, self.low_fun, self.low_gnorm = rank[0], math.inf, math.inf
        if fun + _ROUNDING * abs(fun) < self.low_fun:
            self.low_fun, self.idle = fun, 0
        if gnorm < _CLEARLY_LOWER * self.low_gnorm:
            self.low_gnorm, self.idle = gnorm, 0


def _is_worse(rank: Sequence[float], other: Sequence[float]) -> bool:
    for mine, theirs in zip(rank, other, strict=False):
        if abs(mine - theirs) > _ROUNDING * min(abs(mine), abs(theirs)):
            return mine > theirs
    return False
