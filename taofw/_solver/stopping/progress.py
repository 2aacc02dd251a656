"""The core's own record of a solve: its best point, its history and whether it still advances."""

import math

import attrs

from taofw._linalg.space import EPSILON
from taofw._problem.point import Point
from taofw._solver.stopping.tolerances import Measures


@attrs.define(eq=False)
class Progress:
    """Kept apart from the method's state, so that a result never depends on a half-done step."""

    best: Point
    borrows: bool = False
    """Whether `best` may share the iterate's arrays for the length of a step."""
    borrowed: bool = False
    """Whether it does so now."""
    best_gnorm: float = math.nan
    now: Measures = attrs.Factory(Measures)
    nit: int = 0
    history: list[tuple[int, float, float, float, float, int]] = attrs.Factory(list)
    idle: int = 0
    """Iterations since either f or gnorm last reached a clearly new low."""
    low_fun: float = math.inf
    low_gnorm: float = math.inf
    probe_below: float = math.inf
    """The gnorm at which to look again, after x was found too far from a solution."""

    def keep(self, point: Point) -> None:
        """Make `point`, which `now` measures, the one to return."""
        try:
            if self.borrows:
                self.borrowed = True
                self.best = Point(point.x, point.gradient, point.fun, point.has_gradient)
            else:
                self.best.copy_from(point)
            self.best_gnorm = self.now.gnorm
        except KeyboardInterrupt:
            self.keep(point)  # Half a copy is no point at all.
            raise

    def secure(self) -> None:
        """Give the best point arrays of its own, before the method may use the borrowed ones."""
        if self.borrowed:
            best = self.best
            self.best = Point(best.x.copy(), best.gradient.copy(), best.fun, best.has_gradient)
            self.borrowed = False

    def record(self, point: Point, step_length: float, nfev: int) -> None:
        fun, gnorm = self.now.fun, self.now.gnorm
        if (fun, gnorm) <= (self.best.fun, self.best_gnorm) or not self.history:
            self.keep(point)
        else:
            self.secure()
        self.history.append((self.nit, fun, gnorm, self.now.cnorm, step_length, nfev))
        self.idle += 1
        if fun + 8 * EPSILON * abs(fun) < self.low_fun:
            self.low_fun, self.idle = fun, 0
        if gnorm < 0.9 * self.low_gnorm:
            self.low_gnorm, self.idle = gnorm, 0
