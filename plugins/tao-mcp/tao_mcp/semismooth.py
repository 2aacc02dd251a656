"""The semismooth Newton method for Φ(x) = 0 (De Luca, Facchinei and Kanzow 1996).

A step solves H d = -Φ with H in the B-subdifferential, and searches along d for a lower
Ψ = ½‖Φ‖². If d does not descend enough, a regularized direction is tried, and then -∇Ψ. All this
happens on scaled equations, which are perturbed while progress is poor; the state always holds
the values of the problem as it was posed.
"""

import math
import sys
from typing import ClassVar

import attrs
import numpy as np

from tao_mcp import fischer_burmeister, scaling
from tao_mcp.directions import DescentOptions, Directions
from tao_mcp.equations import Equations, Linearization
from tao_mcp.jacobian import finite_jacobian
from tao_mcp.pace import Pace
from tao_mcp.recovery import Recovery
from tao_mcp.smoothing import Smoothing
from taofw import Reason
from taofw.plugin import (
    Box,
    Method,
    Needs,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    Stop,
    Vector,
)

_ACCURATE, _ROUNDING = 1e-8, 1e-12
_WORST = 3


@attrs.define(eq=False, kw_only=True)
class SemismoothState(State):
    first_extent: float
    """The largest |x| of the start."""
    scale: Vector | None = None
    pace: Pace = attrs.Factory(Pace)
    smoothing: Smoothing = attrs.Factory(Smoothing)
    recovery: Recovery = attrs.Factory(Recovery)

    @property
    def perturbation(self) -> Smoothing | Recovery | None:
        return next((part for part in (self.recovery, self.smoothing) if part.active), None)


class Semismooth(Method[SemismoothState]):
    """What tao_ssils and tao_ssfls share: all but `feasible` and the prefix of their options."""

    solves = Solves.COMPLEMENTARITY
    needs = Needs.HESSIAN
    defaults: ClassVar = {"tao_ls_stepmin": 1e-5}
    descent_options: ClassVar[type[DescentOptions]]

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.search = setup.line_search("armijo")
        self.directions = setup.build(Directions, self.descent_options)
        self.everywhere = Box(self.space)

    def start(self, problem: Problem) -> SemismoothState:
        state = SemismoothState.at(problem.start, first_extent=self._extent(problem.start))
        self._measure(state)
        return state

    def step(self, state: SemismoothState) -> None:
        if state.pace.stuck:
            self._recover(state)
        jacobian, row_sizes = finite_jacobian(self.problem, state)
        plain = self._rescale(state, row_sizes)
        if state.pace.crawling and not self._is_within(state, _ROUNDING):
            state.smoothing.begin(state, plain)
        if perturbation := state.perturbation:
            state.pace = Pace()
            self.search.reset(False)
        equations = perturbation.perturb(plain) if perturbation else plain
        model = equations.linearize(state, jacobian, row_sizes)
        stepped = self._descend(state, model)
        if perturbation:
            perturbation.review(state, plain)
            self.search.reset(False)
        elif stepped:
            state.pace.record(self.space.norm(model.residual), plain.norm(state))
        else:
            self._recover(state)

    def gnorm(self, state: SemismoothState) -> float:
        return self.space.norm(self._residual(state))

    def is_accurate(self, state: SemismoothState) -> bool:
        return state.scale is not None and self._is_within(state, _ACCURATE)

    def confirm(self, state: SemismoothState) -> None:
        """Newton's iterates only approach their bounds, from either side; the answer is on them."""
        box, x = self.problem.box, state.x
        reach, scale = 2 * self.gnorm(state), 0.0 if state.scale is None else state.scale
        pushed = box.project(x - np.clip(scale * state.gradient, -reach, reach))
        self._move(state, np.where(box.inside(pushed), box.project(x.copy()), pushed))

    def diagnose(self, point: Point) -> str:
        residual = self._residual(point)
        worst = [
            f"{value:.3g} at {i}" for i, value in self.space.largest(residual, _WORST) if value
        ]
        return f"the worst components of Φ are {', '.join(worst)}" if worst else ""

    def _descend(self, state: SemismoothState, model: Linearization) -> bool:
        """Move to a point of lower merit, if one of the directions leads to any."""
        box = self.problem.box if self.feasible or state.recovery.active else self.everywhere
        state.step_length = 0.0
        for merit in self.directions.paths(model, box, state.pace.forcing):
            if found := merit.search(self.search):
                point, state.step_length = found
                state.swap(point)
                self._measure(state)
                return True
            if self._is_within(state, _ROUNDING):
                break
        return False

    def _rescale(self, state: SemismoothState, row_sizes: Vector) -> Equations:
        scale = scaling.fitting_scale(state.scale, state, row_sizes, max(self._extent(state), 1.0))
        if state.scale is not None and self.space.any(scale != state.scale):
            self.search.reset(False)
        state.scale = scale
        return self._equations(state)

    def _equations(self, state: SemismoothState) -> Equations:
        assert state.scale is not None
        return Equations(self.problem.box, state.scale)

    def _is_within(self, state: SemismoothState, tolerance: float) -> bool:
        """Measured in the units of x, where no row can hide behind its small scale."""
        errors = self._equations(state).residual(state)
        typical = min(1.0, max(self._extent(state), state.first_extent))
        return self.space.all(np.abs(errors) <= tolerance * np.maximum(np.abs(state.x), typical))

    def _recover(self, state: SemismoothState) -> None:
        """Ψ has stopped falling: perturb the problem, unless that cannot help."""
        recovery, plain = state.recovery, self._equations(state)
        if self.is_accurate(state) and recovery.improves_on_trap(state, plain):
            raise Stop(
                Reason.DIVERGED_STALLED,
                "the residual has stopped falling: the tolerance may be below what rounding allows",
            )
        self._move(state, self.problem.box.project(state.x.copy()))
        if not recovery.begin(state, plain):
            state.copy_from(recovery.trap)
            raise Stop(
                Reason.DIVERGED_STALLED,
                "stuck at a local minimum of ‖Φ‖ that is no solution, and perturbation found no "
                "way out: there may be no solution; else try another start, and check the "
                "Jacobian with -tao_test_jacobian",
            )
        self.problem.counters.counts["recoveries"] += 1
        state.pace = Pace()

    def _move(self, state: SemismoothState, x: Vector) -> None:
        """Go to `x`, if F is defined there."""
        if self.space.any(x != state.x):
            point = Point(x, self.space.empty())
            self.problem.evaluate(point)
            if point.fun < math.inf:
                state.swap(point)
                self._measure(state)

    def _measure(self, state: SemismoothState) -> None:
        norm = self.gnorm(state)
        state.fun = min(norm * norm / 2, sys.float_info.max)

    def _residual(self, point: Point) -> Vector:
        return fischer_burmeister.residual(self.problem.box, point.x, point.gradient)

    def _extent(self, point: Point) -> float:
        return self.space.max(np.abs(point.x))
