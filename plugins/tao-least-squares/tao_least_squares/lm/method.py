"""Levenberg and Marquardt's method, as a trust-region method (Moré 1978), with bounds.

The region is ‖D p‖ <= radius, where D holds the largest norms that the Jacobian's columns have had,
or more for faint ones. So no step depends on the units of a variable or of the residuals.
"""

import math
from typing import ClassVar

import attrs
import numpy as np

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.system import System
from tao_least_squares.linear.trust_region import Step, bounded_step
from tao_least_squares.lm.geodesic import bend
from tao_least_squares.lm.secant import Secant
from tao_least_squares.residuals import LEAST_CAUTION, SIGNIFICANT, Residuals
from taofw import Reason
from taofw.plugin import (
    Mask,
    Method,
    Options,
    Point,
    Problem,
    Setup,
    State,
    Stop,
    TrustOptions,
    Vector,
    option,
)

_ACCEPTED, _POOR, _GOOD = 1e-4, 0.25, 0.75  # Shares of the predicted fall (Moré 1978).
_FIRST_RADIUS = 1.0  # Times ‖D x‖. Moré's 100 sends far starts onto plateaus.
_LEAST_FIRST_RADIUS = 0.1  # Of the residuals' norm, for a start near 0.
_GROWTH = 2.0
_LEAST_EFFECT = 0.5  # See `_rescale`; 0.1 to 3 do equally well on NIST's far starts, perturbed.
_MOST_RADII = 4.0  # A variable may always move by a quarter of its size; 2 to 8 do equally well.
_FAINTEST = 1e-14
_CONTRACTION = 0.8  # By which a step that is lost in noise must shrink the next one.
_NEARLY_THERE = 1e-8  # A fall of this share of the cost needs more than one-sided differences.
_MOST_TRIALS = 100  # The radius at least halves with each.

NO_DESCENT = "no step lowers the cost any further"


@attrs.frozen
class LmOptions(Options):
    """Levenberg-Marquardt."""

    prefix = "tao_lm"
    geodesic: bool = option(True, "Bend a poor step along the valley, for one more evaluation")
    secant: bool = option(True, "Learn the curvature of large residuals, for a dense Jacobian")


@attrs.define(eq=False, kw_only=True)
class LmState(State):
    scale: Vector
    """D."""
    norms: Vector
    """The columns' largest, since the region was set up."""
    damping: float = 0.0
    caution: float = 1.0
    """See `Residuals.model`."""
    secant: Secant = attrs.Factory(Secant)
    restarted_at: float = math.inf
    """The cost at which the region was last set up afresh."""
    retired_fields: ClassVar = ("jumps",)


class LevenbergMarquardt(Method[LmState]):
    """Levenberg-Marquardt in a trust region, for a dense, sparse or matrix-free Jacobian."""

    solves = "least squares"
    option_classes = (LmOptions, TrustOptions)
    problem: Residuals

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options, self.first_radius = setup.read(LmOptions), setup.read(TrustOptions).trust0
        self.problem.factorization = setup.factorization()
        self.trial = Point.empty(self.space)

    def start(self, problem: Problem) -> LmState:
        state = LmState.at(problem.start, scale=self.space.zeros(), norms=self.space.zeros())
        self.set_up_region(state)
        state.radius = self.first_radius or state.radius
        return state

    def step(self, state: LmState) -> None:
        while not self._descend(state):
            if not self.problem.sharpen(state):
                raise Stop(Reason.DIVERGED_STALLED, NO_DESCENT)
            self.set_up_region(state)

    def recover(self, state: LmState) -> bool:
        """Set up the region afresh, if the last time brought a gain."""
        has_gained, state.restarted_at = state.fun < state.restarted_at, state.fun
        self.set_up_region(state)
        return has_gained

    def set_up_region(self, state: LmState) -> None:
        model = self.problem.model(state)
        state.norms = self.space.zeros()
        self._rescale(state)
        least = _LEAST_FIRST_RADIUS * model.range.norm(model.b)
        state.radius = max(_FIRST_RADIUS * self._length(state, state.x), least) or 1.0
        state.damping, state.caution, state.secant = 0.0, 1.0, Secant()

    def _descend(self, state: LmState) -> bool:
        """Shrink the region until a step is accepted. False if none can be told from noise."""
        problem, trial, secant = self.problem, self.trial, state.secant
        noise = problem.noise(state)
        for _ in range(_MOST_TRIALS):
            model = problem.model(state, state.caution)
            step = self._step(state, model)
            move = step.x - state.x
            predicted, length = secant.fall(model, move), self._length(state, move)
            if not (predicted > 0 and math.isfinite(length)):
                if not secant.is_used:
                    return False
                secant.is_used = False
                continue
            trial.x[:] = step.x
            problem.evaluate(trial, gradient=False)
            fall, error = problem.fall(state, trial, noise)
            if predicted <= SIGNIFICANT * (error if fall else problem.cost_noise(state, noise)):
                if fall >= -SIGNIFICANT * error and self._contracts(state, step):
                    state.radius = max(state.radius, _GROWTH * length)
                    return self._accept(state, model)
                if fall <= SIGNIFICANT * error:
                    return False
            secant.judge(model, move, fall, state.fun)
            if fall < _GOOD * predicted and self.options.geodesic and trial.fun < math.inf:
                fall = bend(problem, state, trial, step, fall, predicted)
            if fall > _ACCEPTED * predicted:
                problem.memory.central |= not step.damping and predicted < _NEARLY_THERE * state.fun
                problem.complete(trial)
            ratio = fall / predicted if trial.fun < math.inf else -math.inf
            self._resize_region(state, step, length, ratio)
            if ratio > _ACCEPTED:
                return self._accept(state, model)
        return False

    def _step(self, state: LmState, model: LinearModel) -> Step:
        def system_of(free: Mask, held: Vector | None) -> System:
            system = self.problem.system(model, state.scale, free, held)
            state.secant.add_to(system, is_whole_step=held is None)
            return system

        box, free = self.problem.box, self.problem.free(state)
        return bounded_step(system_of, box, state.x, free, state.radius, state.damping)

    def _resize_region(self, state: LmState, step: Step, length: float, ratio: float) -> None:
        if ratio < _POOR:
            # The least of the parabola through the cost, its slope and the trial.
            shrink = max(1 / (2 - min(ratio, 0.0)), _POOR)
            state.radius = shrink * min(state.radius, length)
            state.caution = min(1.0, 10 * state.caution)
        elif ratio > _GOOD:
            state.radius = max(state.radius, _GROWTH * length)
            state.caution = max(LEAST_CAUTION, state.caution / 3)
        state.damping = step.damping

    def _accept(self, state: LmState, model: LinearModel) -> bool:
        if self.options.secant:
            state.secant.update(model, self.problem.model(self.trial), self.trial.x - state.x)
        state.step_length = 1.0
        state.swap(self.trial)
        self.problem.observe(state)
        self._rescale(state, state.radius)
        return True

    def _contracts(self, state: LmState, step: Step) -> bool:
        """Where noise hides the fall in the cost, the gradient may still show progress."""
        problem, trial, system = self.problem, self.trial, step.system
        if problem.differences_jacobian and not problem.noted(state, "central"):
            return False
        problem.complete(trial)
        if trial.fun == math.inf:
            return False
        problem.jacobian(state)  # The user's operator may be one object that each call updates.
        before, after = (
            self.space.dot(point.gradient, system.solve(point.gradient, step.damping))
            for point in (state, trial)
        )
        meets_bound = self.space.any(problem.free(state) & ~problem.free(trial))
        return meets_bound or after < _CONTRACTION**2 * before

    def _rescale(self, state: LmState, radius: float = math.inf) -> None:
        """A variable with a faint column would leap onto a plateau, so a move by its own size
        counts as some share of the residuals, or as a few times the `radius` if that is less.
        With `x_scale`, D is its inverse, in the residuals' units."""
        model, given = self.problem.model(state), self.problem.x_scale
        norms = state.norms = np.maximum(state.norms, model.norms)
        if given is not None:
            state.scale = self.space.max(norms * given) / given
            return
        extents, effect = self.problem.memory.extents, _LEAST_EFFECT * model.range.norm(model.b)
        effect = min(effect, _MOST_RADII * radius)
        # A size at which a variable has next to no effect says nothing of how far it may move.
        is_known = extents * norms > _FAINTEST * effect
        least = np.divide(effect, extents, out=np.zeros_like(extents), where=is_known)
        state.scale = np.maximum(norms, least)

    def _length(self, state: LmState, move: Vector) -> float:
        return self.space.norm(state.scale * move)


class Brgn(LevenbergMarquardt):
    """tao_lm, under the name of PETSc's bounded Gauss-Newton method."""
