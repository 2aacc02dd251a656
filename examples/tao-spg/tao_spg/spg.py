"""The spectral projected gradient method of Birgin, Martínez and Raydan (2000)."""

import attrs

from taofw import Reason
from taofw.plugin import Method, Options, Point, Problem, Setup, Solves, State, Stop, option


@attrs.frozen
class SpgOptions(Options):
    """Spectral projected gradient."""

    prefix = "tao_spg"
    max_scale: float = option(1e30, "Largest spectral step", within="(0, inf)")


@attrs.define(eq=False, kw_only=True)
class SpgState(State):
    scale: float


class Spg(Method[SpgState]):
    """Projected gradient steps, scaled by the inverse of the curvature along the last step."""

    solves = Solves.BOUNDED
    option_classes = (SpgOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(SpgOptions)
        self.search = setup.line_search("gll")
        self.trial = Point.empty(self.space)

    def start(self, problem: Problem) -> SpgState:
        state = SpgState.at(problem.start, scale=1.0)
        state.scale /= self.gnorm(state) or 1.0
        return state

    def step(self, state: SpgState) -> None:
        trial, scale = self.trial, min(state.scale, self.options.max_scale)
        direction = self.problem.box.project(state.x - scale * state.gradient) - state.x
        result = self.search.search(self.problem, state, direction, trial)
        if not result.found:
            raise Stop(Reason.DIVERGED_LS_FAILURE, result.failure)
        s, y = trial.x - state.x, trial.gradient - state.gradient
        square, curvature = self.space.dots((s, s), (s, y))
        state.scale = square / curvature if curvature > 0 else 10 * scale
        state.step_length = result.step
        state.swap(trial)
