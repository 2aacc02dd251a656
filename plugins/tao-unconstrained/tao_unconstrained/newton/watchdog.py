"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen 1982).

In a curved valley the full Newton step climbs the wall, and the next one comes down far ahead of
where a search would have stopped. So a step may raise f on probation: if a few more do not lead
below the point that it left, the method returns there, and waits ever longer before it tries again.
"""

import math

import attrs

from taofw.plugin import Component, Point, Setup

_ROUNDING = 1e-12  # A smaller relative rise in f may be the rounding of a long sum.


@attrs.define(eq=False)
class _Memory:
    anchor: Point | None = None
    """The point to return to, while steps are on probation."""
    steps_left: int = 0
    pause: int = 0
    """Iterations before f may rise again."""
    returns: int = 0
    ceiling: float = -math.inf
    """f at the start, which no iterate exceeds."""


class Watchdog(Component):
    """Lets f rise for at most `patience` iterations."""

    memory: _Memory

    def __init__(self, setup: Setup, patience: int) -> None:
        super().__init__(setup)
        self.patience = patience

    def reset(self, recycle: bool) -> None:
        self.memory = _Memory()

    @property
    def is_lenient(self) -> bool:
        return self.patience > 0 and not self.memory.pause

    def review(self, point: Point) -> None:
        """Before each iteration: end a probation that has run out."""
        memory = self.memory
        memory.ceiling = max(memory.ceiling, point.fun)
        memory.pause, memory.steps_left = max(memory.pause - 1, 0), memory.steps_left - 1
        if memory.anchor and (memory.steps_left < 0 or point.fun < memory.anchor.fun):
            self.recall(point)

    def allows(self, point: Point, trial: Point) -> bool:
        """Whether the rise from `point` to `trial` may be taken; if so, it is on probation."""
        memory, blur = self.memory, _ROUNDING * abs(point.fun)
        if not (self.is_lenient and point.fun + blur < trial.fun < memory.ceiling):
            return False
        if memory.anchor is None:
            memory.anchor, memory.steps_left = Point.empty(self.space), self.patience
            memory.anchor.copy_from(point)
        return True

    def recall(self, point: Point) -> bool:
        """End any probation. Returns whether that took `point` back to a lower one."""
        memory = self.memory
        anchor, memory.anchor = memory.anchor, None
        if anchor is None or point.fun <= anchor.fun + _ROUNDING * abs(anchor.fun):
            return False
        point.swap(anchor)
        self.problem.counters.counts["watchdog returns"] += 1
        memory.returns += 1
        memory.pause = 2**memory.returns
        return True
