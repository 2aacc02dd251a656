"""Gauss-Newton steps on linear models that interpolate each residual at n + 1 points.

This is the method of Cartis and Roberts (2019). An iteration is one evaluation, and by default
each is checkpointed. When the models can do no more, the stopping test decides by differences.
"""

import math

import attrs
import numpy as np

from tao_least_squares.dfls.curvature import Curvature
from tao_least_squares.dfls.first_moves import MOST_RETAKES, balancing_factors, retake_factor
from tao_least_squares.dfls.interpolation import Samples
from tao_least_squares.dfls.region import GOOD, POOR, Region
from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.trust_region import bounded_step
from tao_least_squares.lm.method import NO_DESCENT, LevenbergMarquardt, LmState
from tao_least_squares.residuals import SIGNIFICANT, Residuals
from taofw import Reason
from taofw.plugin import EPSILON, Method, Needs, Options, Problem, Setup, Stop, Vector, option

_ITERATIONS_TO_SAMPLE = 100  # The core ends a solve that makes no progress in 200.
_WORTH_A_SHORT_STEP = 0.5  # Of the cost: near a root, steps shrink faster than the resolution.
_TOLERANCES = ("tao_gatol", "tao_grtol", "tao_gttol", "tao_fatol", "tao_frtol")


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
    region: Region
    model_gnorm: float = math.inf
    retakes: int = 0
    """Of the first move of the variable whose turn it is."""
    needs_repair: bool = False
    uses_curvature: bool = False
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
        self.has_tolerance = setup.given(*_TOLERANCES)
        if setup.given("tao_checkpoint"):
            setup.prefer({"tao_checkpoint_every": 1})
        self.finisher = setup.build(LevenbergMarquardt)

    def reset(self, recycle: bool) -> None:
        self._is_restarted = self.problem.counters.nfev > 0

    def start(self, problem: Problem) -> DflsState:
        space, start, given = self.space, problem.start, self.problem.x_scale
        if self.needs_first_gnorm:
            problem.complete(start)
        sizes = np.where(start.x != 0, np.abs(start.x), 1.0) if given is None else given
        self.lower, self.upper = space.whole(problem.box.lower), space.whole(problem.box.upper)
        scale = np.minimum(self.options.spread * space.whole(sizes), (self.upper - self.lower) / 2)
        samples = Samples.around(space.whole(start.x), self.problem.residual(start), scale)
        radius, unused = self.finisher.first_radius or 1.0, space.zeros()
        state = DflsState.at(
            start, samples=samples, region=Region(radius), radius=radius, scale=unused, norms=unused
        )
        if self._is_restarted:  # The core restarts from where the models could do no more.
            state.region.is_spent = state.is_finishing = True
            self.finisher.set_up_region(state)
        return state

    def step(self, state: DflsState) -> None:
        while not (state.region.is_spent or state.samples.missing or self._has_no_freedom(state)):
            if self._repair(state) if state.needs_repair else self._descend(state):
                state.radius = state.region.radius
                return
        if state.region.is_spent or self._has_no_freedom(state):
            return self._finish(state)
        for _ in range(min(state.samples.missing, 1 + self.space.size // _ITERATIONS_TO_SAMPLE)):
            self._sample_next_variable(state)

    def recover(self, state: DflsState) -> bool:
        return self.finisher.recover(state)

    def gnorm(self, state: DflsState) -> float:
        return super().gnorm(state) if state.has_gradient else state.model_gnorm

    def is_accurate(self, state: DflsState) -> bool:
        return state.is_finishing

    def confirm(self, state: DflsState) -> None:
        """A test on gnorm must hold for more than the models."""
        self.problem.complete(state)

    def _descend(self, state: DflsState) -> bool:
        """Returns whether it has evaluated; a step below the resolution is not worth that."""
        problem, samples, region = self.problem, state.samples, state.region
        plain = samples.jacobian()
        curvature = Curvature(samples) if len(samples.spare_points) else None
        rows = curvature.jacobian if curvature and state.uses_curvature else plain
        model = self._model(state, rows)
        x = self._minimize(state, model)
        move, length = x - samples.points[0], float(np.linalg.norm(samples.offsets(x)))
        predicted = model.fall(self.space.part(move))
        if not predicted > SIGNIFICANT * problem.cost_noise(state, problem.rounding(state, model)):
            region.shrink()
            return self._after_failure(state, is_settled=True)
        is_short = length < region.resolution / 2
        if is_short and predicted < _WORTH_A_SHORT_STEP * state.fun:
            region.shrink()
            return self._after_failure(state)
        change, was_finest = (
            self._evaluate(state, x),
            min(region.radius, length) <= region.resolution,
        )
        ratio = problem.fall(state, self.finisher.trial, 0 * problem.residual(state))[0] / predicted
        region.resize(ratio, length)
        if change is not None:
            norm = model.range.norm
            region.miss = norm(change - rows @ move)
            if curvature:
                state.uses_curvature = norm(change - curvature.change(x)) < norm(
                    change - plain @ move
                )
            self._keep(state, samples.least_needed(x, region.radius, is_best=ratio > 0))
        if is_short and (ratio < GOOD or length < EPSILON):
            region.radius = region.resolution
            self._after_failure(state)
        elif ratio < POOR:
            state.needs_repair = bool(samples.distances().max() > region.far)
            if was_finest and ratio <= 0 and not state.needs_repair:
                self._refine(state)
        return True

    def _minimize(self, state: DflsState, model: LinearModel) -> Vector:
        problem, units = self.problem, self.space.part(state.samples.scale)
        scale = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
        free = ~problem.box.binding(state.x, model.gradient) & (units > 0)
        state.model_gnorm = self.space.norm(model.gradient * free)
        step = bounded_step(
            lambda free, held: problem.system(model, scale, free, held),
            *(problem.box, state.x, free, state.region.radius, 0.0),
        )
        return np.asarray(self.space.whole(step.x))

    def _after_failure(self, state: DflsState, *, is_settled: bool = False) -> bool:
        region = state.region
        state.needs_repair = bool(state.samples.distances().max() > region.far)
        if not state.needs_repair and region.radius <= region.resolution:
            region.is_spent = is_settled
            self._refine(state)
        return False

    def _refine(self, state: DflsState) -> None:
        if not state.region.is_spent and state.region.refine(state.fun):
            state.samples.forget()
            state.needs_repair = False

    def _repair(self, state: DflsState) -> bool:
        """Replace the farthest point by the one within the radius that spans best with the rest."""
        samples, state.needs_repair = state.samples, False
        slope = self.space.whole(self._model(state, samples.jacobian()).gradient)
        index = int(np.argmax(samples.distances()))
        x = samples.best_spanning(index, state.region.radius, slope, self.lower, self.upper)
        if np.array_equal(x, samples.points[0]):
            state.region.is_spent = True
            return False
        if self._evaluate(state, x) is None:
            self._refine(state)
        else:
            self._keep(state, index)
        return True

    def _sample_next_variable(self, state: DflsState) -> None:
        samples, norm = state.samples, self.problem.user.range.space.norm
        index = np.flatnonzero(samples.scale)[len(samples.points) - 1]
        x, length = samples.points[0].copy(), samples.scale[index] * state.region.resolution
        above, below, at_zero = (
            self.upper[index] - x[index],
            x[index] - self.lower[index],
            not x[index],
        )
        x[index] += length if above >= min(length, below) else -length
        change = self._evaluate(state, np.clip(x, self.lower, self.upper))
        share = (
            math.nan if change is None else norm(change) / (norm(samples.residuals[0]) or math.inf)
        )
        guessed = self.problem.x_scale is None and state.region.restarted_at == math.inf
        factor = retake_factor(share, state.retakes, at_zero=at_zero, guessed=guessed)
        factor = min(factor, max(above, below) / length)
        if abs(math.log(factor)) > 1 and state.retakes < MOST_RETAKES:
            samples.scale[index] *= factor
            state.retakes += 1
            return
        if change is None:
            raise Stop(Reason.DIVERGED_NAN, f"the residuals are undefined when x[{index}] moves")
        state.retakes = 0
        self._keep(state, len(samples.points))
        if not samples.missing:
            self.problem.observe(state, model := self._model(state, samples.jacobian()))
            if guessed:
                samples.scale *= balancing_factors(self.space.whole(model.norms) * samples.scale)

    def _finish(self, state: DflsState) -> None:
        """One iteration takes differences. If the test is not content, tao_lm goes on with them."""
        problem = self.problem
        if not state.is_finishing:
            problem.memory.central = state.is_finishing = True
            problem.complete(state)
            if state.fun == math.inf:
                raise Stop(Reason.DIVERGED_NAN, "the residuals are undefined right beside x")
            problem.observe(state)
            self.finisher.set_up_region(state)
            if not self.has_tolerance:
                raise Stop(Reason.DIVERGED_STALLED, NO_DESCENT)
        else:
            self.finisher.step(state)

    def _has_no_freedom(self, state: DflsState) -> bool:
        return not state.samples.scale.any()

    def _model(self, state: DflsState, rows: Vector) -> LinearModel:
        jacobian = self.problem.backend.assemble_map(rows, self.problem.user.range)
        return self.problem.model_of(jacobian, self.problem.residual(state), 100 * EPSILON)

    def _evaluate(self, state: DflsState, x: Vector) -> Vector | None:
        """How the residuals at `x` differ from the best point's; None if they are undefined."""
        problem, trial = self.problem, self.finisher.trial
        trial.x[:] = self.space.part(x)
        problem.evaluate(trial, gradient=False)
        return problem.residual(trial) - problem.residual(state) if trial.fun < math.inf else None

    def _keep(self, state: DflsState, index: int) -> None:
        trial = self.finisher.trial
        x, is_best = self.space.whole(trial.x), trial.fun < state.fun
        state.samples.put(index, x, self.problem.residual(trial), is_best=is_best)
        if is_best:
            state.step_length = 1.0
            state.swap(trial)
