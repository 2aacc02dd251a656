"""One interpolation serves several Hessians, for as long as the cycles stay nearly as few.

The coarse matrices are those of the present Hessian. A checkpoint holds the point at which the
interpolation was made, and a resumed solve makes it there again.
"""

import zlib
from typing import ClassVar

import attrs
import numpy as np

from tao_bound.multilevel.hierarchies import Hierarchies
from tao_bound.tron.model import Model
from taofw.plugin import Component, Hierarchy, Mask, Point, QuadraticProblem, Setup

_PRICE = 4.0  # Of a new interpolation, in cycles for each digit of a step.


@attrs.define(eq=False)
class _Memory:
    optional: ClassVar = True

    built_at: Point | None = None
    fewest: float = np.inf
    """Cycles for a digit."""
    wasted: float = 0.0
    """The sum of what later steps took beyond that."""


class KeptHierarchy(Component, Hierarchies):
    """Call `locate` before each expansion of the `model`."""

    memory: _Memory

    def __init__(self, setup: Setup, model: Model) -> None:
        super().__init__(setup)
        self._model = model

    def reset(self, recycle: bool) -> None:
        self.memory, self.latest = _Memory(), None

    def locate(self, point: Point) -> None:
        """After resuming, repeat the last set-up, whose evaluation is in the counts already."""
        self._point, model, counters = point, self._model, self.problem.counters
        if self.memory.built_at and self.latest is None:
            counts = counters.nfev, counters.njev, counters.nhev
            model.expand_about(self.memory.built_at, np.inf)
            counters.nfev, counters.njev, counters.nhev = counts
            self._rebuild(model, ~(model.box.lower < model.box.upper))

    def provide(self, problem: QuadraticProblem, fixed: Mask) -> Hierarchy:
        fits = self.latest and self.memory.wasted < _PRICE and self._key == _key(problem, fixed)
        if self.latest and self.space.all(bool(fits)) and self.latest.adopt(problem.matrix):
            self.is_borrowed = True
            return self.latest
        self.memory = _Memory(Point.empty(self.space) if self.space.ranks == 1 else None)
        if self.memory.built_at:
            self.memory.built_at.copy_from(self._point)
        self.problem.counters.counts["coarsenings"] += 1
        return self._rebuild(problem, fixed)

    def observe(self, cycles: float) -> None:
        memory = self.memory
        memory.fewest = min(memory.fewest, cycles)
        memory.wasted += cycles - memory.fewest

    def _rebuild(self, problem: QuadraticProblem, fixed: Mask) -> Hierarchy:
        self.latest, self.is_borrowed = None, False  # The old must not take up memory meanwhile.
        self._key = _key(problem, fixed)
        self.latest = self.build(problem, fixed)
        return self.latest


def _key(problem: QuadraticProblem, fixed: Mask) -> list[int]:
    """Of the places of the entries. Their arrays may be the user's, and be overwritten."""
    block = problem.matrix.local_block()
    parts = (block.indptr, block.indices, fixed)
    return [zlib.crc32(np.ascontiguousarray(part).data) for part in parts]
