"""A small method for testing the core apart from the plugins: Barzilai-Borwein steps, projected."""

import attrs

from taofw import Reason
from taofw.plugin import Method, Point, Solves, State, Stop, hookimpl


@attrs.define(eq=False, kw_only=True)
class DescentState(State):
    scale: float


class Descent(Method):
    """Projected gradient descent."""

    solves = Solves.BOUNDED
    inner_products = "any"

    def start(self, problem):
        self.trial = Point.empty(self.space)
        return DescentState.at(problem.start, scale=1 / (self.gnorm(problem.start) or 1))

    def step(self, state):
        problem, trial, scale = self.problem, self.trial, state.scale
        uphill = problem.metric.riesz(state.gradient)
        while True:
            problem.box.move(state.x, -scale, uphill, trial.x)
            if self.space.all(trial.x == state.x):
                raise Stop(Reason.DIVERGED_LS_FAILURE, "no step decreases f")
            problem.evaluate(trial)
            move = trial.x - state.x
            still_falling = trial.fun < float("inf") and self.space.dot(trial.gradient, move) < 0
            if trial.fun < state.fun or (
                still_falling and trial.fun - state.fun <= 1e-15 * abs(state.fun)
            ):
                break
            scale /= 2
        change = trial.gradient - state.gradient
        curvature, square = self.space.dots((move, change), (change, problem.metric.riesz(change)))
        state.scale = curvature / square if curvature > 0 else 4 * scale
        state.step_length = scale
        state.swap(trial)


@hookimpl
def taofw_methods():
    return {"tao_descent": Descent}
