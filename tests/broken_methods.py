"""The reference method with one fault each, for showing that the conformance kit notices."""

import contextlib
import math

import attrs
import numpy as np
from reference_method import Descent

from taofw import Reason
from taofw.plugin import Options, Point, Stop, hookimpl, option


class NeedsRoomToMove(Descent):
    def step(self, state):
        if self.space.any(self.problem.box.lower == self.problem.box.upper):
            raise Stop(Reason.DIVERGED_STALLED, "the box has no interior")
        super().step(state)


class FlattersItsGnorm(Descent):
    def gnorm(self, state):
        return super().gnorm(state) / 100


class CallsAStallSuccess(Descent):
    stalled = False

    def reset(self, recycle):
        self.stalled = False

    def step(self, state):
        before = state.x.copy()
        super().step(state)
        self.stalled = self.space.norm(state.x - before) < 1e-3 < self.space.norm(state.gradient)

    def gnorm(self, state):
        return 0.0 if self.stalled else super().gnorm(state)


class HasAnAbsoluteThreshold(Descent):
    def step(self, state):
        if self.gnorm(state) < 1e-12:
            raise Stop(Reason.DIVERGED_STALLED, "the gradient is tiny")
        super().step(state)


class NeedsDoublePrecision(Descent):
    def step(self, state):
        if state.fun == np.float32(state.fun):
            raise Stop(Reason.DIVERGED_NAN, "f has too few digits")
        super().step(state)


class MovesWithoutEvaluating(Descent):
    def step(self, state):
        super().step(state)
        self.problem.box.project(np.multiply(state.x, 1.001, out=state.x))


class OverstepsByAnUlp(Descent):
    def step(self, state):
        super().step(state)
        self.problem.evaluate(Point(np.nextafter(state.x, -math.inf), self.space.empty()))


class GivesUpAtNan(Descent):
    def step(self, state):
        self.problem.box.move(state.x, -state.scale, state.gradient, self.trial.x)
        self.problem.evaluate(self.trial)
        if self.trial.fun == math.inf:
            raise Stop(Reason.DIVERGED_NAN, "NaN")
        super().step(state)


class IgnoresTheMetric(Descent):
    def gnorm(self, state):
        return self.space.norm(self.problem.box.projected_gradient(state.x, state.gradient))


class ScalesTheUsersMatrix(Descent):
    def start(self, problem):
        if problem.traits.quadratic:
            problem.matrix.local_rows().data *= 2
        return super().start(problem)


class EvaluatesInItsConstructor(Descent):
    def __init__(self, setup):
        super().__init__(setup)
        self.problem.evaluate(self.problem.start)


@attrs.frozen
class Secret(Options):
    secret: int = option(0, "Missing from option_classes")


class HidesAnOption(Descent):
    def __init__(self, setup):
        super().__init__(setup)
        setup.read(Secret)


class SwallowsExceptions(Descent):
    def step(self, state):
        with contextlib.suppress(ArithmeticError):
            super().step(state)


class SharesItsScale(Descent):
    def start(self, problem):
        state = super().start(problem)
        SharesItsScale.scale = state.scale
        return state

    def step(self, state):
        state.scale = SharesItsScale.scale
        super().step(state)
        SharesItsScale.scale = state.scale


class KeepsTheFirstBox(Descent):
    def __init__(self, setup):
        super().__init__(setup)
        self.box = self.problem.box

    def step(self, state):
        super().step(state)
        self.box.project(state.x)
        self.problem.evaluate(state)


class CountsOutsideItsState(Descent):
    def reset(self, recycle):
        self.steps = 0

    def step(self, state):
        self.steps += 1
        state.scale *= 1 + 1e-9 * self.steps
        super().step(state)


class TakesALocalNorm(Descent):
    def start(self, problem):
        state = super().start(problem)
        state.scale = 1 / (np.linalg.norm(state.gradient) or 1)
        return state


CAUGHT_BY = {
    NeedsRoomToMove: "solves",
    FlattersItsGnorm: "honest_success",
    CallsAStallSuccess: "honest_success",
    HasAnAbsoluteThreshold: "scaling",
    NeedsDoublePrecision: "single_precision",
    MovesWithoutEvaluating: "best_point",
    OverstepsByAnUlp: "feasibility",
    GivesUpAtNan: "bad_values",
    IgnoresTheMetric: "inner_product",
    ScalesTheUsersMatrix: "user_data",
    EvaluatesInItsConstructor: "bad_input",
    HidesAnOption: "listed_options",
    SwallowsExceptions: "exceptions",
    SharesItsScale: "no_global_state",
    KeepsTheFirstBox: "re_solves",
    CountsOutsideItsState: "checkpoints",
}


@hookimpl
def taofw_methods():
    methods = (Descent, TakesALocalNorm, *CAUGHT_BY)
    return {f"tao_{method.__name__}": method for method in methods}
