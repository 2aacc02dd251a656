"""The iteration that the limited-memory methods share: direction, search, update."""

import numpy as np

from taofw._components.line_search import SearchResult
from taofw._components.method import Method, State
from taofw._components.setup import Setup
from taofw._linalg.space import Vector
from taofw._problem.point import Point
from taofw._problem.problem import Problem
from taofw._quasinewton.lbfgs import Lbfgs
from taofw._quasinewton.options import LbfgsOptions
from taofw._reasons import Reason, Stop


class QuasiNewton(Method[State]):
    """A line-search method around `self.matrix`; a subclass says how that gives a direction."""

    option_classes = (LbfgsOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.matrix = setup.build(Lbfgs, label="limited-memory matrix")
        self.line_search = setup.line_search("more-thuente")
        self._trial, self._direction = Point.empty(self.space), self.space.empty()

    def direction(self, state: State, out: Vector) -> None:
        """Write the quasi-Newton step from `state` to `out`."""
        raise NotImplementedError

    def start(self, problem: Problem) -> State:
        return State.at(problem.start)

    def step(self, state: State) -> None:
        result = self._search(state)
        if not result.found and self.matrix.count:
            self.problem.ledger.counts["restarts"] += 1
            self.matrix.clear()
            result = self._search(state)
        if not result.found:
            raise Stop(Reason.DIVERGED_LS_FAILURE, result.failure)
        old = self._trial
        state.swap(old)
        state.step_length = result.step
        step = np.subtract(state.x, old.x, out=old.x)
        self.matrix.update(step, np.subtract(state.gradient, old.gradient, out=old.gradient))

    def _search(self, state: State) -> SearchResult:
        self.direction(state, self._direction)
        step = 1.0 if self.matrix.count else 1 / self.gnorm(state)
        return self.line_search.search(self.problem, state, self._direction, self._trial, step=step)
