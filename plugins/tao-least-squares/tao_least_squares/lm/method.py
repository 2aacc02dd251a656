"""Levenberg and Marquardt's method, as a trust-region method (Moré 1978), with bounds.

The region is ‖D p‖ <= radius, where D holds the largest norms that the Jacobian's columns have had.
So no step depends on the units of a variable or of the residuals.
"""

import math

import attrs
import numpy as np

from tao_least_squares.linear.dense import DenseSystem
from tao_least_squares.linear.model import LinearModel, whole
from tao_least_squares.linear.system import System
from tao_least_squares.linear.trust_region import Step, bounded_step
from tao_least_squares.lm import secant
from tao_least_squares.residuals import Residuals
from tao_least_squares.stopping.probes import SIGNIFICANT
from tao_least_squares.stopping.verdict import examine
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
_MOST_CORRECTION = 0.5  # Of the step's length; beyond that, higher terms matter too.
_CONTRACTION = 0.8  # By which a step that is lost in noise must shrink the next one.
_LEAST_CAUTION = 1e-3
_NEARLY_THERE = 1e-8  # A fall of this share of the cost needs more than one-sided differences.
_MOST_TRIALS = 100  # The radius at least halves with each.
_MOST_JUMPS = 20  # To points that probes found; more are a crawl along a plateau.
_SECANT_UP_TO = 200  # Variables; the secant term is a dense matrix.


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
    damping: float = 0.0
    caution: float = 1.0
    """See `Residuals.model`."""
    curvature: Vector | None = None
    """The secant term, whole on every rank."""
    uses_curvature: bool = False
    jumps: int = 0
    restarted_at: float = math.inf
    """The cost at which the region was last set up afresh."""


class LevenbergMarquardt(Method[LmState]):
    """Levenberg-Marquardt in a trust region, for a dense, sparse or matrix-free Jacobian."""

    solves = "least squares"
    option_classes = (LmOptions, TrustOptions)
    problem: Residuals

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options, self.first_radius = setup.read(LmOptions), setup.read(TrustOptions).trust0
        self.problem.factorization = setup.factorization()
        self.trial, self.spare = Point.empty(self.space), Point.empty(self.space)

    def start(self, problem: Problem) -> LmState:
        state = LmState.at(problem.start, scale=self.space.zeros())
        self.set_up_region(state)
        state.radius = self.first_radius or state.radius
        return state

    def step(self, state: LmState) -> None:
        """Descend; where that fails, the stopping test may know how to go on."""
        assert state.class_values is not None
        _, _, lower, _ = state.class_values.get("finding") or (None,) * 4
        while lower is None and not self._descend(state):
            finding = examine(self.problem, state, stalled=True)
            lower = finding.lower
            is_final = finding.solved or not state.fun < state.restarted_at
            if is_final and not finding.retry and lower is None:
                raise Stop(Reason.DIVERGED_STALLED, "no step lowers the cost any further")
            self.set_up_region(state)
            state.restarted_at = state.restarted_at if finding.retry else state.fun
        if lower is not None:
            self._jump(state, lower)

    def _descend(self, state: LmState) -> bool:
        """Shrink the region until a step is accepted. False if none can be told from noise."""
        problem, trial, noise = self.problem, self.trial, self.problem.noise(state)
        for _ in range(_MOST_TRIALS):
            model = problem.model(state, state.caution)
            step = self._step(state, model)
            move = step.x - state.x
            predicted, length = self._predicted(state, model, move), self._length(state, move)
            if not (predicted > 0 and math.isfinite(length)):
                if not state.uses_curvature:
                    return False
                state.uses_curvature = False
                continue
            trial.x[:] = step.x
            problem.evaluate(trial, gradient=False)
            fall, doubt = problem.fall(state, trial, noise)
            if predicted <= SIGNIFICANT * max(
                doubt, problem.cost_noise(state, noise) * (fall == 0)
            ):
                if fall >= -SIGNIFICANT * doubt and self._contracts(state, step):
                    self._accept(state, model, step, length, predicted)
                    state.radius = max(state.radius, 2 * length)
                    return True
                if fall <= SIGNIFICANT * doubt:
                    return False
            self._choose_model(state, model, move, fall)
            if fall < _GOOD * predicted and self.options.geodesic and trial.fun < math.inf:
                fall = self._bend(state, model, step, fall, predicted, noise)
            if fall > _ACCEPTED * predicted:
                self._sharpen_near_the_end(state, step, predicted)
                problem.complete(trial)
            ratio = fall / predicted if trial.fun < math.inf else -math.inf
            self._resize_region(state, step, length, ratio)
            if ratio > _ACCEPTED:
                self._accept(state, model, step, length, predicted)
                return True
        return False

    def _step(self, state: LmState, model: LinearModel) -> Step:
        def system_of(free: Mask, held: Vector | None) -> System:
            system = self.problem.system(model, state.scale, free, held)
            if state.uses_curvature and state.curvature is not None:
                exact = isinstance(system, DenseSystem) and held is None
                state.uses_curvature = exact and system.add_curvature(state.curvature)  # type: ignore[attr-defined]
            return system

        problem = self.problem
        free = problem.free(state)
        return bounded_step(system_of, problem.box, state.x, free, state.radius, state.damping)

    def _predicted(self, state: LmState, model: LinearModel, move: Vector) -> float:
        return model.fall(move) - (self._secant_rise(state, move) if state.uses_curvature else 0.0)

    def _secant_rise(self, state: LmState, move: Vector) -> float:
        move = whole(self.space, move)
        return 0.0 if state.curvature is None else 0.5 * float(move @ state.curvature @ move)

    def _choose_model(self, state: LmState, model: LinearModel, move: Vector, fall: float) -> None:
        """Use the secant term next if it would have predicted this fall much better."""
        if state.curvature is not None:
            miss = model.fall(move) - fall
            better = abs(miss - self._secant_rise(state, move)) < 0.5 * abs(miss)
            state.uses_curvature = better and fall < 0.2 * state.fun

    def _bend(
        self,
        state: LmState,
        model: LinearModel,
        step: Step,
        fall: float,
        predicted: float,
        noise: Vector,
    ) -> float:
        """Geodesic acceleration (Transtrum and Sethna 2012), with the trial as its difference.

        What the residuals there have beyond the model is cancelled by a second, shorter step.
        """
        problem, trial, spare = self.problem, self.trial, self.spare
        move = step.x - state.x
        length, jacobian = self._length(state, move), model.jacobian
        for _ in range(1):
            beyond = (
                problem.residual(trial)
                - problem.residual(state)
                - jacobian.multiply(trial.x - state.x)
            )
            correction = -step.system.solve(
                model.multiply_transposed(model.root * beyond), step.damping
            )
            spare.x[:] = problem.box.project(step.x + correction)
            if not self._length(state, correction) <= _MOST_CORRECTION * length:
                break
            expected = problem.residual(trial) + jacobian.multiply(spare.x - trial.x)
            hoped = self.space.sum(problem.loss.fall(problem.residual(state), expected).sum())
            if not hoped > max(fall, 0.0) + 0.2 * predicted:
                break
            problem.evaluate(spare, gradient=False)
            better, _ = problem.fall(state, spare, noise)
            if not better > fall:
                break
            trial.swap(spare)
            fall = better
            if fall >= _GOOD * predicted:
                break
        return fall

    def _contracts(self, state: LmState, step: Step) -> bool:
        """Where noise hides the fall in the cost, the gradient still shows progress."""
        problem, trial, system = self.problem, self.trial, step.system
        if problem.differences_jacobian and not state.class_values.get("central"):  # type: ignore[union-attr]
            return False
        problem.complete(trial)
        if trial.fun == math.inf:
            return False
        if not system.model.jacobian.has_entries:
            problem.jacobian(state)
        before, after = (
            self.space.dot(point.gradient, system.solve(point.gradient, step.damping))
            for point in (state, trial)
        )
        return after < _CONTRACTION**2 * before or self.space.any(
            problem.free(state) & ~problem.free(trial)
        )

    def _sharpen_near_the_end(self, state: LmState, step: Step, predicted: float) -> None:
        if step.damping == 0 and predicted < _NEARLY_THERE * state.fun:
            self.problem.memory.central = True

    def _resize_region(self, state: LmState, step: Step, length: float, ratio: float) -> None:
        if ratio < _POOR:
            # The least of the parabola through the cost, its slope and the trial.
            shrink = min(max(1 / (2 - min(ratio, 0.0)), 0.25), 0.5)
            state.radius = shrink * min(state.radius, length)
            state.caution = min(1.0, 10 * state.caution)
        elif ratio > _GOOD:
            state.radius = max(state.radius, 2 * length)
            state.caution = max(_LEAST_CAUTION, state.caution / 3)
        state.damping = step.damping

    def _accept(
        self, state: LmState, model: LinearModel, step: Step, length: float, predicted: float
    ) -> None:
        problem, trial, space = self.problem, self.trial, self.space
        if self.options.secant and model.is_dense and space.size <= _SECANT_UP_TO:
            new = problem.model(trial)
            bend = trial.gradient - model.jacobian.multiply_transposed(new.root * new.b)
            vectors = trial.x - state.x, bend, trial.gradient - state.gradient
            old = np.zeros((space.size,) * 2) if state.curvature is None else state.curvature
            state.curvature = secant.updated(old, *(whole(space, v) for v in vectors))
        state.step_length = 1.0
        state.swap(trial)
        problem.observe(state)
        state.scale = np.maximum(1 * state.scale, self._natural_scale(state))

    def _jump(self, state: LmState, x: Vector) -> None:
        self.trial.x[:] = x
        self.problem.evaluate(self.trial)
        state.jumps += 1
        if self.trial.fun == math.inf or state.jumps > _MOST_JUMPS:
            raise Stop(Reason.DIVERGED_STALLED, "no step lowers the cost any further")
        state.swap(self.trial)
        self.problem.observe(state)
        self.set_up_region(state)

    def set_up_region(self, state: LmState) -> None:
        model = self.problem.model(state)
        state.scale = self._natural_scale(state)
        size = model.range.norm(model.b)
        state.radius = 1 * max(self._length(state, state.x), 0.1 * size) or 1.0
        state.damping, state.caution, state.curvature, state.uses_curvature = 0.0, 1.0, None, False

    def _natural_scale(self, state: LmState) -> Vector:
        """The columns' norms; with `x_scale`, its inverse in the units of the residuals."""
        norms, given = self.problem.model(state).norms, self.problem.x_scale
        return norms if given is None else self.space.max(norms * given) / given

    def _length(self, state: LmState, move: Vector) -> float:
        return self.space.norm(state.scale * move)


class Brgn(LevenbergMarquardt):
    """tao_lm, under the name of PETSc's bounded Gauss-Newton method."""
