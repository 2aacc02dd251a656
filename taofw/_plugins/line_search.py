"""The interface of line searches."""

import abc
from typing import Protocol

import attrs

from taofw._linalg.space import Vector
from taofw._plugins.component import Component
from taofw._problem.box import Box
from taofw._problem.point import Point


class Objective(Protocol):
    """What a search decreases: a `Problem`, or a merit function that behaves like one."""

    @property
    def box(self) -> Box:
        """Trial points are projected into it."""

    def evaluate(self, point: Point, gradient: bool = True) -> None: ...

    def complete(self, point: Point) -> None: ...


@attrs.frozen
class SearchResult:
    """The accepted step, or why there is none."""

    step: float
    failure: str = ""

    @property
    def found(self) -> bool:
        return not self.failure


class LineSearch(Component, abc.ABC):
    """Finds a step along the path t -> project(x + t * direction)."""

    @abc.abstractmethod
    def search(
        self,
        objective: Objective,
        start: Point,
        direction: Vector,
        trial: Point,
        *,
        step: float = 1.0,
        slope: float | None = None,
    ) -> SearchResult:
        """Try `step` first, and leave the accepted point in `trial`, with its gradient.

        `start` is complete and, like `direction`, stays unchanged. `slope` is
        start.gradient · direction, if the caller has it. A trial point whose `fun` is inf
        must shorten the step.
        """
