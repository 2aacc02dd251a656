"""The orthant-wise limited-memory quasi-Newton method, after Andrew and Gao (2007).

Each step is one of L-BFGS on the smooth function that the objective is within the present orthant.
"""

import attrs

from taofw import Reason
from taofw.plugin import (
    Box,
    Lbfgs,
    LbfgsOptions,
    Method,
    Point,
    Problem,
    Setup,
    State,
    Stop,
    Vector,
    blind_step,
)


@attrs.frozen
class Orthant:
    """The objective in `box`, where the penalty adds the constant `tilt` to the gradient."""

    problem: Problem
    box: Box
    tilt: Vector

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        self.problem.evaluate(point)
        point.gradient += self.tilt

    def complete(self, point: Point) -> None:
        pass


class OwlQn(Method[State]):
    """L-BFGS within an orthant, for a smooth function plus a 1-norm; needs only gradients."""

    solves = "l1"
    option_classes = (LbfgsOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.matrix = setup.build(Lbfgs, label="limited-memory matrix")
        self.search = setup.line_search("more-thuente")
        self.trial = Point.empty(self.space)

    def start(self, problem: Problem) -> State:
        return State.at(problem.start)

    def step(self, state: State) -> None:
        problem, matrix, trial = self.problem, self.matrix, self.trial
        here = Point(state.x, problem.slope(state), state.fun, has_gradient=True)
        orthant = Orthant(problem, problem.face(state), here.gradient - state.gradient)
        free = ~orthant.box.binding(here.x, here.gradient)
        direction = free * matrix.solve(free * here.gradient, factor=-1.0)
        first = 1.0 if matrix.count else blind_step(self.space, here.x, direction)
        result = self.search.search(orthant, here, direction, trial, step=first)
        if not result.found:
            raise Stop(Reason.DIVERGED_LS_FAILURE, result.failure)
        trial.gradient -= orthant.tilt
        matrix.update(trial.x - state.x, free * (trial.gradient - state.gradient))
        state.step_length = result.step
        state.swap(trial)
