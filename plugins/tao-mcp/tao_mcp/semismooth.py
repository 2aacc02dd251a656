"""The semismooth Newton method for Φ(x) = 0 (De Luca, Facchinei and Kanzow 1996).

It works on scaled equations, and the state holds the values of the problem as posed. When progress
is slow it follows a `CentralPath`, and when there is none, `Recovery` perturbs the equations.
The feasible variant (Ferris, Kanzow and Munson 1999) projects each path into the box.
"""

import math
import sys
from typing import ClassVar

import attrs
import numpy as np

from tao_mcp import fischer_burmeister
from tao_mcp.central_path import CentralPath, PathFollowing
from tao_mcp.directions import DescentOptions, Directions
from tao_mcp.equations import Equations, Linearization
from tao_mcp.jacobian import GAIN, finite_jacobian, fitting_scale
from tao_mcp.newton_system import NewtonSystemOptions
from tao_mcp.progress import Progress
from tao_mcp.recovery import Recovery
from taofw import Reason
from taofw.plugin import (
    EPSILON,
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
    measure_noise,
)

_ACCURATE = 1e-8  # Half the digits of x: within reach also of a badly conditioned problem.
_TINY = 1e-5 * GAIN  # Of x: a hundred roundings of single precision, in the scaled equations.
_DEVIATIONS = 4.0  # Of the noise: Φ holds that of two evaluations, and the estimate is rough.


@attrs.define(eq=False, kw_only=True)
class SemismoothState(State):
    retired_fields: ClassVar = ("smoothing",)

    first_extent: float
    """The largest |x| of the start."""
    scale: Vector | None = None
    progress: Progress = attrs.field(factory=Progress, metadata={"former_name": "pace"})
    path: CentralPath = attrs.Factory(CentralPath)
    recovery: Recovery = attrs.Factory(Recovery)


def _at_rounding() -> Stop:
    return Stop(
        Reason.DIVERGED_STALLED,
        "the residual has stopped falling: the tolerance may be below what rounding allows",
    )


class Semismooth(Method[SemismoothState]):
    """What tao_ssils and tao_ssfls share: all but `feasible` and the prefix of their options."""

    solves = Solves.COMPLEMENTARITY
    needs = Needs.HESSIAN
    defaults: ClassVar = {"tao_ls_stepmin": 1e-5}  # Another direction beats a shorter step.
    descent_options: ClassVar[type[DescentOptions]]

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.search = setup.line_search("armijo")
        self.directions = setup.build(Directions, self.descent_options)
        self.everywhere = Box(self.space)

    def start(self, problem: Problem) -> SemismoothState:
        state = SemismoothState.at(problem.start, first_extent=self._extent(problem.start))
        state.fun = self._merit(state)
        return state

    def step(self, state: SemismoothState) -> None:
        """Solve H d = -Φ, with H in the B-subdifferential, and search for a lower Ψ = ½‖Φ‖²."""
        if state.progress.stuck:
            self._recover(state)
        model = self._linearize(state)
        if state.progress.faltering and self._is_noise(model):
            raise _at_rounding()
        if self._follows_path(state, model):
            return
        box = self.problem.box if self.feasible or state.recovery.active else self.everywhere
        state.step_length = 0.0
        for merit in self.directions.paths(model, box, state.progress.forcing):
            if found := merit.search(self.search):
                point, state.step_length = found
                self._accept(state, point)
                break
        self._review(state, model)

    def gnorm(self, state: SemismoothState) -> float:
        return self.space.norm(self._residual(state))

    def is_accurate(self, state: SemismoothState) -> bool:
        """Of Φ, in the units of x, where no row can hide behind its small scale."""
        if state.scale is None:
            return False
        errors = self._equations(state).residual(state)
        typical = min(1.0, max(self._extent(state), state.first_extent))
        return self.space.all(np.abs(errors) <= _ACCURATE * np.maximum(np.abs(state.x), typical))

    def confirm(self, state: SemismoothState) -> None:
        """Newton's iterates only approach their bounds, from either side; the answer is on them."""
        box, x = self.problem.box, state.x
        reach, scale = 2 * self.gnorm(state), 0.0 if state.scale is None else state.scale
        pushed = box.project(x - np.clip(scale * state.gradient, -reach, reach))
        self._move(state, np.where(box.inside(pushed), box.project(x.copy()), pushed))

    def diagnose(self, point: Point) -> str:
        worst = self.space.largest(self._residual(point), 3)
        listed = ", ".join(f"{value:.3g} at {i}" for i, value in worst if value)
        return listed and f"the worst components of Φ are {listed}"

    def _linearize(self, state: SemismoothState) -> Linearization:
        """The Newton model of the equations, scaled and perturbed as they now need to be."""
        jacobian, row_sizes = finite_jacobian(self.problem, state)
        before, extent = state.scale, max(self._extent(state), 1.0)
        if not state.path.active:
            state.scale = fitting_scale(before, state, row_sizes, extent)
        equations = self._equations(state)
        if state.recovery.active:
            equations = state.recovery.perturb(equations)
        if state.recovery.active or (before is not None and self.space.any(state.scale != before)):
            self.search.reset(False)  # The values that it remembers are those of another Ψ.
        return equations.linearize(state, jacobian, row_sizes)

    def _follows_path(self, state: SemismoothState, model: Linearization) -> bool:
        """Take an interior step in place of Newton's, if it is the time for one."""
        if not (state.path.active or state.progress.crawling):
            return False
        following = PathFollowing(self.problem, self.directions.system, state.path)
        if state.path.active:
            following.step(state, model)
        elif not following.begin(state, model):
            return False
        self.problem.counters.counts["interior steps"] += 1
        state.fun, state.progress = self._merit(state), Progress()
        self.search.reset(False)
        return True

    def _review(self, state: SemismoothState, model: Linearization) -> None:
        """Tell the safeguards how the step went."""
        plain = self._equations(state)
        if state.recovery.active:
            state.recovery.review(state, plain)
            self.search.reset(False)
        elif state.step_length:
            state.progress.record(self.space.norm(model.residual), plain.norm(state))
        elif self._is_noise(model):
            raise _at_rounding()
        else:
            self._recover(state)

    def _is_noise(self, model: Linearization) -> bool:
        """Φ is tiny also on a fine grid, and in a trap far from zero; those need the safeguards."""
        space, box, x = self.space, self.problem.box, model.point.x
        residual, epsilon = space.norm(model.residual), self.problem.precision.gradient_epsilon
        if not residual < _TINY * space.norm(x):
            return False

        def values(x: Vector) -> Vector:
            self.problem.evaluate(point := Point(x, space.empty()))
            return point.gradient

        sizes = np.where(x == 0, self._extent(model.point), np.abs(x))
        noise, _ = measure_noise(values, box.project(x.copy()), box, sizes, epsilon)
        return residual <= _DEVIATIONS * space.norm(
            model.row_scale * noise
        ) + EPSILON * GAIN * space.norm(x)

    def _equations(self, state: SemismoothState) -> Equations:
        assert state.scale is not None
        return Equations(self.problem.box, state.scale)

    def _recover(self, state: SemismoothState) -> None:
        """Ψ has stopped falling: perturb the problem, unless that cannot help."""
        recovery, plain = state.recovery, self._equations(state)
        if self.is_accurate(state) and recovery.improves_on_trap(state, plain):
            # A free boundary that is far from its place leaves a tiny Φ too, on a fine grid.
            if not plain.norm(state) < state.path.again_below:
                raise _at_rounding()
            state.progress = Progress.at_a_crawl()
            return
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
        state.progress = Progress()

    def _move(self, state: SemismoothState, x: Vector) -> None:
        """Go to `x`, if F is defined there."""
        if self.space.any(x != state.x):
            point = Point(x, self.space.empty())
            self.problem.evaluate(point)
            if point.fun < math.inf:
                self._accept(state, point)

    def _accept(self, state: SemismoothState, point: Point) -> None:
        state.swap(point)
        state.fun = self._merit(state)

    def _merit(self, state: SemismoothState) -> float:
        norm = self.gnorm(state)
        return min(norm * norm / 2, sys.float_info.max)

    def _residual(self, point: Point) -> Vector:
        return fischer_burmeister.residual(self.problem.box, point.x, point.gradient)

    def _extent(self, point: Point) -> float:
        return self.space.max(np.abs(point.x))


@attrs.frozen
class SsilsOptions(DescentOptions):
    """The descent test of tao_ssils."""

    prefix = "tao_ssils"


class Ssils(Semismooth):
    """Semismooth Newton method with a line search, for an F that is defined everywhere."""

    feasible = False
    descent_options = SsilsOptions
    option_classes = (SsilsOptions, NewtonSystemOptions)


@attrs.frozen
class SsflsOptions(DescentOptions):
    """The descent test of tao_ssfls."""

    prefix = "tao_ssfls"


class Ssfls(Semismooth):
    """Semismooth Newton method with a projected search; F is evaluated only inside the box."""

    descent_options = SsflsOptions
    option_classes = (SsflsOptions, NewtonSystemOptions)
