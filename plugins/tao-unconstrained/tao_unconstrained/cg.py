"""Nonlinear conjugate gradients, with Powell's restart.

Each direction is the steepest descent plus a multiple beta of the last direction. With an inner
product M, the steepest descent is -M⁻¹g, and the method is the preconditioned one.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import attrs
import numpy as np

from taofw import Reason
from taofw.plugin import (
    Method,
    Options,
    Point,
    Problem,
    Setup,
    State,
    Stop,
    Vector,
    blind_step,
    option,
)

_MOST_SHORTFALL = 4.0  # The Moré-Thuente search extrapolates no further either.


@attrs.frozen
class CgOptions(Options):
    """Nonlinear conjugate gradients."""

    prefix = "tao_cg"

    type: Literal["fr", "pr", "prp", "hs", "dy"] = option(
        "prp", "Fletcher-Reeves, Polak-Ribière, the same but >= 0, Hestenes-Stiefel or Dai-Yuan"
    )
    eta: float = option(0.1, "Restart when |gᵀg_old| > eta gᵀg", within="[0, inf]")


@attrs.define(eq=False, kw_only=True)
class CgState(State):
    direction: Vector
    slope: float = math.nan
    """Of f along the direction."""
    square: float = math.nan
    """gᵀM⁻¹g."""
    first_step: float = math.nan


class Cg(Method[CgState]):
    """Nonlinear conjugate gradients; needs only gradients, and the least memory."""

    option_classes = (CgOptions,)
    inner_products = "any"
    # Directions are conjugate only as far as the searches are exact.
    defaults: ClassVar[Mapping[str, object]] = {"tao_ls_gtol": 0.1}

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(CgOptions)
        self.line_search = setup.line_search("more-thuente")
        self._trial = Point.empty(self.space)

    def start(self, problem: Problem) -> CgState:
        state = CgState.at(problem.start, direction=self.space.empty())
        self._restart(state)
        return state

    def step(self, state: CgState) -> None:
        """Search along d, or failing that along -g; then turn d into -g + beta d."""
        failure = self._search(state)
        if failure and state.step_length:
            self._restart(state)
            failure = self._search(state)
        if failure:
            raise Stop(Reason.DIVERGED_LS_FAILURE, failure)
        self._turn(state, self._trial.gradient)

    def _restart(self, state: CgState) -> None:
        np.negative(self.problem.metric.riesz(state.gradient), out=state.direction)
        state.slope = self.space.dot(state.gradient, state.direction)
        state.square = -state.slope
        state.first_step = blind_step(self.space, state.x, state.direction)

    def _search(self, state: CgState) -> str:
        trial, step, slope = self._trial, state.first_step, state.slope
        result = self.line_search.search(
            self.problem, state, state.direction, trial, step=step, slope=slope
        )
        if result.found:
            state.swap(trial)
            state.step_length = result.step
        return result.failure

    def _turn(self, state: CgState, old_gradient: Vector) -> None:
        """Choose the next direction, and the step to try along it."""
        g, d = state.gradient, state.direction
        uphill = self.problem.metric.riesz(g)
        square, overlap, end_slope = self.space.dots((g, uphill), (old_gradient, uphill), (g, d))
        curvature = end_slope - state.slope
        beta = self._beta(square, overlap, state.square, curvature)
        descends = -math.inf < beta * end_slope - square < 0
        if abs(overlap) > self.options.eta * square or not descends:
            self.problem.counters.counts["restarts"] += 1
            beta = 0.0
        d *= beta
        d -= uphill
        slope = beta * end_slope - square
        # Expect the decrease that an exact search would have brought last time.
        shortfall = min(-state.slope / curvature if curvature > 0 else math.inf, _MOST_SHORTFALL)
        state.first_step = state.step_length * shortfall * (state.slope / slope if slope else 1.0)
        state.square, state.slope = square, slope

    def _beta(self, square: float, overlap: float, old_square: float, curvature: float) -> float:
        kind = self.options.type
        above = square if kind in ("fr", "dy") else square - overlap
        below = curvature if kind in ("hs", "dy") else old_square
        beta = above / below if below > 0 else 0.0
        return max(beta, 0.0) if kind == "prp" else beta
