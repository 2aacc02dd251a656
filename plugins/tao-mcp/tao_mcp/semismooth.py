"""The semismooth Newton method for Φ(x) = 0 (De Luca, Facchinei and Kanzow 1996).

A step solves H d = -Φ with H in the B-subdifferential, and searches along d for a lower
Ψ = ½‖Φ‖². If d does not descend enough, a regularized direction is tried, and then -∇Ψ. All this
happens on scaled, and during a recovery perturbed, equations; the state always holds the values
of the problem as it was posed.
"""

import math
import sys
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np

from tao_mcp import fischer_burmeister, scaling
from tao_mcp.equations import Equations, Linearization
from tao_mcp.merit import Merit
from tao_mcp.newton_system import NewtonSystem
from tao_mcp.pace import Pace
from tao_mcp.recovery import Recovery
from tao_mcp.smoothing import Smoothing
from taofw import Reason
from taofw.plugin import (
    Box,
    Method,
    Needs,
    Operator,
    Options,
    Point,
    Problem,
    Setup,
    Solves,
    State,
    Stop,
    Vector,
    option,
)

_DAMPINGS = (0.0, 1e-6 * scaling.GAIN, 1e-2 * scaling.GAIN)
_LONGEST = 1e11
"""A direction this much longer than Φ is the rounding error of a singular matrix."""
_ACCURATE = 1e-8
_INWARDS = 1e-8
_WORST = 3


@attrs.frozen
class DescentOptions(Options):
    """The test ∇Ψᵀd <= -delta ‖d‖^rho of a Newton direction d."""

    delta: float = option(1e-10, "Factor in the descent test", within="(0, inf)")
    rho: float = option(2.1, "Exponent in the descent test", within="(2, inf)")


@attrs.define(eq=False, kw_only=True)
class SemismoothState(State):
    first_extent: float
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
        self.descent = setup.read(self.descent_options)
        self.search = setup.line_search("armijo")
        self.system = setup.build(NewtonSystem)
        self.everywhere = Box(self.space)

    def start(self, problem: Problem) -> SemismoothState:
        state = SemismoothState.at(problem.start, first_extent=self._extent(problem.start))
        self._measure(state)
        return state

    def step(self, state: SemismoothState) -> None:
        if state.pace.stuck:
            self._recover(state)
        jacobian, row_sizes = self._jacobian(state)
        plain = self._rescale(state, row_sizes)
        if state.pace.crawling and not self.is_accurate(state):
            state.smoothing.begin(state, plain)
        if perturbation := state.perturbation:
            state.pace = Pace()
            self.search.reset(False)
        equations = perturbation.perturb(plain) if perturbation else plain
        model = equations.linearize(state, jacobian, row_sizes)
        stepped = self._descend(state, equations, model)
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
        if state.scale is None:
            return False
        # In the units of x, no row can hide behind its small scale.
        errors = self._equations(state).residual(state)
        typical = min(1.0, max(self._extent(state), state.first_extent))
        return self.space.all(np.abs(errors) <= _ACCURATE * np.maximum(np.abs(state.x), typical))

    def confirm(self, state: SemismoothState) -> None:
        """Newton's iterates only approach their bounds, from either side; the answer is on them."""
        box, x = self.problem.box, state.x
        reach = 2 * self.gnorm(state)
        push = np.clip(
            state.gradient * (0.0 if state.scale is None else state.scale), -reach, reach
        )
        landed = np.where(
            x - push <= box.lower, box.lower, np.where(x - push >= box.upper, box.upper, x)
        )
        self._move(state, box.project(landed))

    def diagnose(self, point: Point) -> str:
        residual = self._residual(point)
        worst = [
            f"{value:.3g} at {i}" for i, value in self.space.largest(residual, _WORST) if value
        ]
        return f"the worst components of Φ are {', '.join(worst)}" if worst else ""

    def _descend(self, state: SemismoothState, equations: Equations, model: Linearization) -> bool:
        """Move to a point of lower merit, if one of the directions leads to any."""
        for merit in self._paths(state, equations, model):
            if found := merit.search(self.search):
                point, state.step_length = found
                state.swap(point)
                self._measure(state)
                return True
        state.step_length = 0.0
        return False

    def _paths(
        self, state: SemismoothState, equations: Equations, model: Linearization
    ) -> Iterator[Merit]:
        """The Newton direction, regularized ones and the gradient, as far as they descend."""
        box = self.problem.box if self.feasible or state.recovery.active else self.everywhere
        for damping in _DAMPINGS:
            direction = self.system.solve(model, damping, state.pace.forcing)
            if direction is not None:
                merit = Merit(self.problem, equations, model, state, direction, box)
                if self._descends(merit, smoothed=equations.width > 0):
                    yield merit
                    if self.is_accurate(state):
                        return
        self.problem.ledger.counts["gradient steps"] += 1
        downhill = -box.projected_gradient(state.x, -model.downhill())
        image = model.multiply(downhill)
        fall, square = self.space.dots((model.residual, image), (image, image))
        if square > 0:
            yield Merit(self.problem, equations, model, state, fall / square * downhill, box)

    def _descends(self, merit: Merit, smoothed: bool) -> bool:
        if not merit.slope < 0:
            return False
        if merit.slope <= -self.descent.delta * np.power(merit.length, self.descent.rho):
            return True
        # On a fine grid good directions fail the test too. A full step tells them from bad ones,
        # and smoothing is there to make them long.
        plausible = merit.length < _LONGEST * math.sqrt(merit.value)
        return plausible and (smoothed or merit.at_full_step() < merit.value / 4)

    def _jacobian(self, state: SemismoothState) -> tuple[Operator, Vector]:
        """F' and its row sizes; from just inside the box if, like that of √x, it is infinite."""
        for point in self._at_or_near(state):
            jacobian = self.problem.hessian(point)
            sizes = scaling.row_sizes(jacobian)
            if self.space.all(np.isfinite(sizes)):
                return jacobian, sizes
        raise Stop(
            Reason.DIVERGED_NAN,
            "the Jacobian is NaN or infinite: check its routine with -tao_test_jacobian",
        )

    def _at_or_near(self, point: Point) -> Iterator[Point]:
        yield point
        box, near = self.problem.box, Point.empty(self.space)
        inwards = np.where(point.x - box.lower <= box.upper - point.x, 1.0, -1.0)
        box.move(point.x, _INWARDS, inwards * np.maximum(np.abs(point.x), 1.0), near.x)
        self.problem.evaluate(near)
        if near.fun < math.inf:
            yield near

    def _rescale(self, state: SemismoothState, row_sizes: Vector) -> Equations:
        scale = scaling.fitting_scale(state.scale, state, row_sizes, max(self._extent(state), 1.0))
        if state.scale is not None and self.space.any(scale != state.scale):
            self.search.reset(False)
        state.scale = scale
        return self._equations(state)

    def _equations(self, state: SemismoothState) -> Equations:
        assert state.scale is not None
        return Equations(self.problem.box, state.scale)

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
        self.problem.ledger.counts["recoveries"] += 1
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
