"""A method is `start` and `step` over an explicit state; the core does everything else."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import attrs

from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.operator import Apply
from taofw._plugins.component import Component
from taofw._problem.declarations import Needs, Solves
from taofw._problem.point import Point
from taofw._problem.problem import Problem


@attrs.define(eq=False, kw_only=True)
class State(Point):
    """The current iterate. A subclass adds what else the method carries between steps.

    Added fields hold arrays, numbers, text, None, and lists or attrs records of those: that
    is what a checkpoint can store. Whatever else a step uses must follow from them.
    """

    step_length: float = 0.0
    radius: float = math.nan
    """The trust-region radius, if there is one."""
    gap: float = math.nan
    """A duality gap or other bound on f - f*; without one the core uses gnorm²."""

    @classmethod
    def at(cls, point: Point, **fields: Any) -> Self:
        """A state that takes over the arrays of `point`."""
        fields = {"class_values": point.class_values, **fields}
        return cls(point.x, point.gradient, point.fun, point.has_gradient, **fields)


StateT = TypeVar("StateT", bound=State)


class Method(Component, abc.ABC, Generic[StateT]):
    """An optimization algorithm, written on this rank's part of each vector."""

    solves: ClassVar[Solves | str | tuple[Solves | str, ...]] = Solves.UNCONSTRAINED
    """The name of a problem class, a kind of built-in one, or several with its own first."""
    needs: ClassVar[Needs] = Needs.GRADIENT
    feasible: ClassVar[bool] = True
    """Whether it evaluates only inside the box."""
    interior: ClassVar[bool] = False
    """Whether its iterates approach their bounds without landing on them."""
    inner_products: ClassVar[Literal["euclidean", "diagonal", "any"]] = "euclidean"
    """Which kinds of `problem.metric` it honours."""
    defaults: ClassVar[Mapping[str, object]] = {}
    """Its own defaults for the options of the core and of other components."""
    sufficient_gnorm = 0.0
    """Set before the first step: a gnorm that may end the solve, so no step need aim far below."""
    _spares_old_iterate: ClassVar[bool] = False
    """Whether a step leaves the arrays of its first iterate intact, so that they need no copy."""

    @staticmethod
    def objection(problem: Any, name: str) -> str | None:
        """Asked by the classes with constraints: why it cannot take `problem`, with the remedy."""
        return None

    def place_start(self, problem: Any) -> bool:
        """Asked by those too, before f is evaluated: move `problem.start.x`. Whether it moved."""
        return False

    @abc.abstractmethod
    def start(self, problem: Problem) -> StateT:
        """The state at `problem.start`. Work that is costly or moves x belongs in a step."""

    @abc.abstractmethod
    def step(self, state: StateT) -> None:
        """Advance `state` by one iteration, or raise `Stop` with it still at an evaluated point."""

    def gnorm(self, state: StateT) -> float:
        """The measure of optimality that the convergence tests use."""
        return self.problem.gnorm(state, self.interior)

    def cnorm(self, state: StateT) -> float:
        """The measure of infeasibility."""
        outside = 0.0 if self.feasible else self.problem.box.violation(state.x)
        return max(outside, self.problem.violation(state))

    def is_accurate(self, state: StateT) -> bool:
        """False if `state` has errors that gnorm hides, so that the default test need not look."""
        return True

    def confirm(self, state: StateT) -> None:
        """Called when a convergence test holds, before success is declared.

        It may raise `Stop`, or correct `state`; the tests are then taken again.
        """

    def recover(self, state: StateT) -> bool:
        """After a stall at a point that is no solution: try something else. Whether to go on."""
        return False

    def inverse_hessian(self) -> Apply | None:
        """An approximation that it has anyway. The test of success preconditions with it."""
        return None

    def hierarchy(self) -> Hierarchy | None:
        """That of the whole Hessian, if it has one. The test and sensitivities use it too."""
        return None

    def diagnose(self, point: Point) -> str:
        """What to add to the message of a solve that failed and returns `point`."""
        return ""
