"""A costly preconditioner serves for several Newton iterations, for as long as it does well.

Its set-up costs as much as a dozen applications, so it is renewed after about that many. A
checkpoint holds the point at which it was built, and a resumed solve builds it there again.
"""

import attrs

from taofw.plugin import (
    KSP,
    Goal,
    Operator,
    Outcome,
    Point,
    Preconditioner,
    Setup,
    Solution,
    Vector,
)

_LIFETIME = 15  # Linear iterations that cost about one set-up; then the next Hessian gets its own.
_PATIENCE = 20  # A new preconditioner would have been built and done by then.
_PATIENCE_WITH_CHEAP = 50  # The same work, in the cheaper iterations.


@attrs.define(eq=False)
class _Memory:
    built_at: Point | None = None
    shift: Vector | float = 0.0
    spent: int = 0


class Lagging(Preconditioner):
    """Wraps `inner`. If there is a `cheap` one, that serves until a sparse system defeats it."""

    costly = True
    memory: _Memory

    def __init__(self, setup: Setup, inner: Preconditioner, cheap: Preconditioner | None) -> None:
        super().__init__(setup)
        self.inner, self.cheap = inner, cheap

    def reset(self, recycle: bool) -> None:
        self.memory, self._built = _Memory(), False

    def restore(self) -> None:
        """After resuming, repeat the last set-up, whose evaluation is in the counts already."""
        memory, counters = self.memory, self.problem.counters
        if memory.built_at and not self._built:
            counts = counters.nfev, counters.njev, counters.nhev
            self._build(self.problem.hessian(memory.built_at).shifted(memory.shift).preconditioning)
            counters.nfev, counters.njev, counters.nhev = counts

    def locate(self, point: Point, shift: Vector | float) -> None:
        """The next operator is the Hessian at `point`, plus `shift`."""
        self._point, self._shift = point, shift

    def prepare(self, operator: Operator) -> None:
        self._newer = operator if operator.is_sparse or not self.cheap else None
        worn_out = self._built and self.memory.spent >= _LIFETIME
        if self._newer and (worn_out or not (self._built or self.cheap)):
            self._renew(operator)

    def apply(self, residual: Vector) -> Vector:
        return (self.inner if self._built else self.cheap or self.inner).apply(residual)

    def steer(self, ksp: KSP, rhs: Vector, goal: Goal) -> Solution:
        """An old matrix says nothing of how well its preconditioner could do."""
        is_fresh = self._built and not self._newer
        return self.inner.steer(ksp, rhs, goal) if is_fresh else ksp.iterate(rhs, goal)

    def solve(self, ksp: KSP, rhs: Vector, goal: Goal) -> Solution:
        """Solve with what is at hand, and if that is slow, again with a new preconditioner."""
        if self._newer:
            patience = _PATIENCE if self._built else _PATIENCE_WITH_CHEAP
            solution = ksp.solve(rhs, attrs.evolve(goal, max_iterations=patience))
            if solution.outcome is Outcome.MAX_ITERATIONS:
                self._renew(self._newer)
                solution = ksp.solve(rhs, goal)
        else:
            solution = ksp.solve(rhs, goal)
        self.memory.spent += solution.iterations
        return solution

    def _renew(self, operator: Operator) -> None:
        built_at = Point.empty(self.space)
        built_at.copy_from(self._point)
        self.memory, self._newer = _Memory(built_at, self._shift), None
        # The user may overwrite an unshifted Hessian while it is still in use here.
        self._build(operator.shifted(0.0))
        self.problem.counters.counts["preconditioner set-ups"] += 1

    def _build(self, operator: Operator) -> None:
        self.inner.prepare(operator)
        self._built = True
