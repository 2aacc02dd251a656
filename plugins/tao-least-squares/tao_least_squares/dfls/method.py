"""Gauss-Newton steps on linear models that interpolate each residual at n + 1 points.

This is the method of Cartis and Roberts (2019), with the restarts of DFO-LS for noise. As in
Powell's methods, the radius never falls below a resolution, which is lowered only when the models
have been seen to fail with all points nearby. An iteration is one evaluation, so a checkpoint
holds every simulation so far that the models need.
"""

import math
from typing import Any

import attrs
import numpy as np

from tao_least_squares.dfls.interpolation import Samples
from tao_least_squares.linear.model import LinearModel, mine, whole
from tao_least_squares.linear.trust_region import bounded_step
from tao_least_squares.lm.method import LevenbergMarquardt, LmState
from tao_least_squares.residuals import SIGNIFICANT, Residuals
from tao_least_squares.stopping.verdict import examine
from taofw import Reason
from taofw.plugin import EPSILON, Method, Needs, Options, Point, Problem, Setup, Stop, option

_POOR, _GOOD = 0.1, 0.7  # Shares of the predicted fall (Powell 2009).
_REFINEMENT = 0.1  # Of the resolution (the same).
_FINEST = 1e-8  # Of the first resolution; finer differences are mostly rounding.
_FAINT, _VIOLENT = 1e-4, 1e2  # A first move that changes the residuals so much is taken again.
_MOST_RETAKES = 8  # Enough for a variable at 0 in units of 1e-12 to 1e12.
_FRUITLESS_RESTARTS = 3
_ITERATIONS_TO_SAMPLE = 100  # The core ends a solve that makes no progress in 200.


@attrs.frozen
class DflsOptions(Options):
    """Least squares without derivatives."""

    prefix = "tao_dfls"
    spread: float = option(
        0.1, "First move of each variable, as a share of its x_scale or start", within="(0, inf)"
    )


@attrs.define(eq=False, kw_only=True)
class DflsState(LmState):
    samples: Samples
    resolution: float = 1.0
    model_gnorm: float = math.inf
    retakes: int = 0
    """Of the first move of the variable whose turn it is."""
    needs_repair: bool = False
    misses: list[float] = attrs.Factory(list)
    """At each resolution so far, the models' error in the last step that failed there."""
    miss: float = 0.0
    fruitless: int = 0
    restarted_at: float = math.inf
    is_done: bool = False
    """Whether the models can do no more."""
    is_finishing: bool = False


class Dfls(Method[DflsState]):
    """Interpolation models of the residuals in a trust region, for costly or noisy simulations."""

    solves = "least squares"
    needs = Needs.FUNCTION
    option_classes = (DflsOptions, *LevenbergMarquardt.option_classes)
    problem: Residuals

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(DflsOptions)
        self.needs_first_gnorm = setup.given("tao_gttol")
        self.finisher = setup.build(LevenbergMarquardt)
        self.trial = Point.empty(self.space)

    def start(self, problem: Problem) -> DflsState:
        space, start, given = self.space, problem.start, self.problem.x_scale
        if self.needs_first_gnorm:
            problem.complete(start)
        sizes = np.where(start.x != 0, np.abs(start.x), 1.0) if given is None else given
        self.lower, self.upper = whole(space, problem.box.lower), whole(space, problem.box.upper)
        scale = np.minimum(self.options.spread * whole(space, sizes), (self.upper - self.lower) / 2)
        x, residual = whole(space, start.x), self.problem.residual(start)
        samples = Samples(np.array([x]), np.array([residual]), scale)
        radius = self.finisher.first_radius or 1.0
        return DflsState.at(start, samples=samples, radius=radius, scale=space.zeros(), norms=space.zeros())

    def step(self, state: DflsState) -> None:
        if state.is_finishing:
            return self.finisher.step(state)
        while state.is_done or not state.samples.missing:
            if state.is_done or len(state.samples.points) == 1:
                return self._conclude(state)
            if self._repair(state) if state.needs_repair else self._descend(state):
                return
        for _ in range(min(state.samples.missing, 1 + self.space.size // _ITERATIONS_TO_SAMPLE)):
            self._sample_next_variable(state)

    def gnorm(self, state: DflsState) -> float:
        return super().gnorm(state) if state.has_gradient else state.model_gnorm

    def confirm(self, state: DflsState) -> None:
        """A test on gnorm must hold for more than the models."""
        self.problem.complete(state)

    def _sample_next_variable(self, state: DflsState) -> None:
        """Its first move is taken again until the residuals answer, but not violently."""
        samples, norm = state.samples, self.problem.user.range.space.norm
        index = np.flatnonzero(samples.scale)[len(samples.points) - 1]
        x, length = samples.points[0].copy(), samples.scale[index] * state.resolution
        above, below = self.upper[index] - x[index], x[index] - self.lower[index]
        x[index] += length if above >= min(length, below) else -length
        trial = self._evaluate(x)
        residual = self.problem.residual(trial)
        change = norm(residual - samples.residuals[0]) / (norm(samples.residuals[0]) or math.inf)
        factor, guessed = 1.0, self.problem.x_scale is None and state.restarted_at == math.inf
        if trial.fun == math.inf:
            factor = 1e-3 if state.retakes > 1 else 0.3
        elif guessed and change > _VIOLENT:
            factor = max(1 / change, 1e-4)
        elif guessed and change < _FAINT:
            at_zero = samples.points[0, index] == 0
            factor = min(1e-2 / (change or 1e-300), 1e4) if change or at_zero else 1.0
            factor = factor if at_zero or change < 1e-7 else 1.0
            factor = min(factor, max(above, below) / length)
        if abs(math.log(factor)) > 1 and state.retakes < _MOST_RETAKES:
            samples.scale[index] *= factor
            state.retakes += 1
        elif trial.fun == math.inf:
            raise Stop(Reason.DIVERGED_NAN, f"the residuals are undefined when x[{index}] moves")
        else:
            state.retakes = 0
            self._keep(state, len(samples.points))

    def _descend(self, state: DflsState) -> bool:
        """Returns whether it has evaluated; a step below the resolution is not worth that."""
        problem, samples, space = self.problem, state.samples, self.space
        model = self._model(state)
        if not problem.memory.first_size:
            problem.observe(state, model)
        scale = mine(
            space, np.divide(1, samples.scale, out=0 * samples.scale, where=samples.scale > 0)
        )
        free = ~problem.box.binding(state.x, model.gradient) & (scale > 0)
        state.model_gnorm = space.norm(model.gradient * free)
        target = bounded_step(
            lambda free, held: problem.system(model, scale, free, held),
            *(problem.box, state.x, free, state.radius, 0.0),
        ).x
        predicted, length = model.fall(target - state.x), space.norm(scale * (target - state.x))
        hidden = SIGNIFICANT * problem.cost_noise(state, problem.rounding(state, model))
        is_short = length < state.resolution / 2 and predicted < 0.5 * state.fun
        if is_short or not predicted > hidden:
            state.radius = max(state.resolution, _REFINEMENT * state.radius)
            return self._after_failure(state, settled=not predicted > hidden)
        x = whole(space, target)
        expected = problem.residual(state) + model.jacobian.multiply(target - state.x)
        trial = self._evaluate(x)
        ratio = problem.fall(state, trial, 0 * expected)[0] / predicted
        was_least = state.radius <= state.resolution
        self._resize_region(state, ratio, length)
        if trial.fun < math.inf:
            state.miss = model.range.norm(problem.residual(trial) - expected)
            self._keep(state, samples.least_needed(x, state.radius, is_best=trial.fun < state.fun))
        if length < state.resolution / 2 and (ratio < _GOOD or length < _FINEST**2):
            state.radius = state.resolution
            self._after_failure(state, settled=False)
        elif ratio < _POOR:
            if self._has_far_points(state):
                state.needs_repair = True
            elif (was_least or length <= state.resolution) and ratio <= 0:
                self._refine(state, settled=False)
        return True

    def _resize_region(self, state: DflsState, ratio: float, length: float) -> None:
        radius, shrink = state.radius, 0.5
        if ratio < _POOR:
            radius = min(shrink * radius, length)
        elif ratio <= _GOOD:
            radius = max(shrink * radius, length)
        else:
            radius = max(2 * radius if length > radius / 100 else radius / 2, 4 * length)
        state.radius = radius if radius > 1.5 * state.resolution else state.resolution

    def _after_failure(self, state: DflsState, *, settled: bool) -> bool:
        state.needs_repair = self._has_far_points(state)
        if state.needs_repair or state.radius > state.resolution:
            return False
        return self._refine(state, settled=settled)

    def _has_far_points(self, state: DflsState) -> bool:
        return bool(state.samples.distances().max() > max(2 * state.radius, 10 * state.resolution))

    def _repair(self, state: DflsState) -> bool:
        """Replace the farthest point by the one within the radius that spans best with the rest."""
        samples, state.needs_repair = state.samples, False
        index = int(np.argmax(samples.distances()))
        gradient = samples.lagrange()[:, index - 1]
        direction = np.zeros_like(samples.scale)
        direction[samples.scale > 0] = gradient / (np.linalg.norm(gradient) or 1.0)
        direction *= samples.scale * state.radius
        ends = [
            np.clip(samples.points[0] + side * direction, self.lower, self.upper)
            for side in (1, -1)
        ]
        slope = whole(self.space, self._model(state).gradient)
        ends.sort(key=lambda end: float(slope @ (end - samples.points[0])))
        spans = [abs(samples.offsets(end) @ gradient) for end in ends]
        x = ends[0] if spans[0] >= spans[1] / 2 else ends[1]
        if np.array_equal(x, samples.points[0]):
            state.is_done = True
            return False
        if self._evaluate(x).fun < math.inf:
            self._keep(state, index)
        else:
            self._refine(state, settled=False)
        return True

    def _refine(self, state: DflsState, *, settled: bool) -> bool:
        """Lower the resolution, unless the models' errors show that this would only fit noise."""
        misses = state.misses = [*state.misses, state.miss] if state.miss else state.misses
        state.miss = 0.0
        is_noise = len(misses) >= 2 and misses[-1] > 0.2 * misses[-2]
        is_noise = is_noise and misses[-1] < 0.1 * math.sqrt(2 * state.fun) + (
            1e300 if len(misses) > 2 and misses[-1] > 0.2 * misses[-3] else 0
        )
        if settled or state.resolution <= _FINEST:
            state.is_done = True
            return False
        if is_noise:
            state.fruitless = state.fruitless + 1 if state.fun > 0.99 * state.restarted_at else 0
            state.is_done = state.fruitless >= _FRUITLESS_RESTARTS
            self._restart(state, min(1, 100 * state.resolution))
            return False
        state.radius = max(state.resolution / 2, _REFINEMENT * state.resolution)
        state.resolution *= _REFINEMENT
        return False

    def _restart(self, state: DflsState, length: float) -> None:
        """Sample afresh around the best point, at this distance."""
        samples = state.samples
        samples.points, samples.residuals = samples.points[:1], samples.residuals[:1]
        state.radius = state.resolution = length
        state.restarted_at = state.fun
        state.misses, state.miss, state.needs_repair = [], 0.0, False

    def _conclude(self, state: DflsState) -> None:
        """Let the stopping test decide, by differences. If it is not content, go on with those."""
        self.problem.memory.central = True
        if examine(self.problem, state, stalled=True).solved or state.fun == math.inf:
            raise Stop(Reason.DIVERGED_STALLED, "no step lowers the cost any further")
        state.is_finishing = True
        self.finisher.set_up_region(state)
        self.finisher.step(state)

    def _model(self, state: DflsState) -> LinearModel:
        problem = self.problem
        jacobian = problem.backend.assemble_map(state.samples.jacobian(), problem.user.range)
        return problem.model_of(jacobian, problem.residual(state), 100 * EPSILON)

    def _evaluate(self, x: Any) -> Point:
        self.trial.x[:] = mine(self.space, np.clip(x, self.lower, self.upper))
        self.problem.evaluate(self.trial, gradient=False)
        return self.trial

    def _keep(self, state: DflsState, index: int) -> None:
        trial = self.trial
        is_best = trial.fun < state.fun
        x, residual = whole(self.space, trial.x), self.problem.residual(trial)
        state.samples.put(index, x, residual, is_best=is_best)
        if is_best:
            state.step_length = 1.0
            state.swap(trial)
