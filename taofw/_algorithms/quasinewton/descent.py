"""The iteration that the limited-memory methods share: direction, search, update."""

import abc
import math

import attrs
import numpy as np

from taofw._algorithms.linesearch.blind_step import blind_step
from taofw._algorithms.quasinewton.lbfgs import Lbfgs
from taofw._algorithms.quasinewton.options import LbfgsOptions
from taofw._linalg.kernels import loops_for
from taofw._linalg.operator import Apply
from taofw._linalg.space import Vector
from taofw._options.declare import Options, option
from taofw._plugins.line_search import SearchResult
from taofw._plugins.method import Method, State
from taofw._plugins.setup import Setup
from taofw._problem.point import Point
from taofw._problem.problem import Problem, Traits
from taofw._reasons import Reason, Stop

_SMALL = 2000  # Up to here 30 pairs take under a megabyte, and stay in the cache.
_SAFE = 1e-280  # A sum of squares between this and its reciprocal lost nothing to the exponent.
_NOTHING: tuple[Vector | None, float, float] = None, math.nan, math.nan


@attrs.frozen
class RestartOptions(Options):
    """Restarts of the limited-memory methods."""

    prefix = "tao_lmm"

    patience: int | None = option(
        None,
        "Forget all pairs after this many iterations in which gnorm has not halved; "
        "the wait grows by half each time",
        within="[1, inf)",
    )


@attrs.define(eq=False, kw_only=True)
class QuasiNewtonState(State):
    first_step: float = 1.0
    """The step to try first along the next direction."""
    low_gnorm: float = math.inf
    waited: int = 0
    """Iterations since gnorm last halved, or the last restart."""
    patience: float = math.inf


class QuasiNewton(Method[QuasiNewtonState]):
    """A line-search method around `self.matrix`; a subclass says how that gives a direction."""

    option_classes = (LbfgsOptions, RestartOptions)
    _spares_old_iterate = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.matrix = setup.build(Lbfgs, label="limited-memory matrix")
        self.line_search = setup.line_search("more-thuente")
        self._patience = setup.read(RestartOptions).patience
        self._loops = loops_for(self.space.local_size)
        self._trial, self._direction = Point.empty(self.space), self.space.empty()
        self._free = np.empty(self.space.local_size, dtype=np.bool_)
        self._measured = _NOTHING
        """The x and f at which `_free` was last found, and the gnorm there."""

    @staticmethod
    def recommended_options(traits: Traits) -> dict[str, object]:
        """For the automatic choice: where memory costs nothing, spend it to save evaluations."""
        if traits.size > _SMALL:
            return {}
        options: dict[str, object] = {
            "tao_lmm_vectors": 30,
            "tao_lmm_patience": max(50, 5 * traits.size),
        }
        if traits.has_inner_product:
            return options
        return options | {"tao_lmm_rescale_history": 1, "tao_lmm_broyden_phi": 0.0}

    @abc.abstractmethod
    def direction(self, state: State, out: Vector) -> None:
        """Write the quasi-Newton step from `state` to `out`."""

    def start(self, problem: Problem) -> QuasiNewtonState:
        self._measured = _NOTHING
        return QuasiNewtonState.at(problem.start, patience=float(self._patience or math.inf))

    def gnorm(self, state: State) -> float:
        box, metric, gradient = self.problem.box, self.problem.metric, state.gradient
        square = 0.0
        if box.bounded:
            square = self._loops.find_free(state.x, gradient, box.lower, box.upper, self._free)
            square = self.space.sum(square) if metric.is_euclidean else 0.0
        if _SAFE < square < 1 / _SAFE:
            gnorm = math.sqrt(square)
        else:
            gnorm = metric.dual_norm(self._keep_free(gradient, self._direction))
        self._measured = state.x, state.fun, gnorm
        return gnorm

    def inverse_hessian(self) -> Apply | None:
        return self.matrix.solve

    def zero_binding(self, state: State, vector: Vector, out: Vector) -> Vector:
        """`vector` without its binding entries, in `out`; `vector` itself without bounds."""
        box = self.problem.box
        if box.bounded and not self._has_measured(state):
            self._loops.find_free(state.x, state.gradient, box.lower, box.upper, self._free)
            self._measured = _NOTHING
        return self._keep_free(vector, out)

    def step(self, state: QuasiNewtonState) -> None:
        """Search along -H g, and update H; if the search fails, once more without the pairs."""
        if self._patience and self._is_wandering(state):
            self._restart()
        result = self._search(state)
        if not result.found and self.matrix.count:
            self._restart()
            result = self._search(state)
        if not result.found:
            raise Stop(Reason.DIVERGED_LS_FAILURE, result.failure)
        state.swap(self._trial)
        self._measured = _NOTHING
        curved = self.matrix._update_between(self._trial, state)
        # Without curvature the matrix stays as it is, and some searches never lengthen a step.
        state.first_step = 1.0 if curved else max(1.0, 2 * result.step)
        state.step_length = result.step

    def _search(self, state: QuasiNewtonState) -> SearchResult:
        direction = self._direction
        self.direction(state, direction)
        step = state.first_step if self.matrix.count else blind_step(self.space, state.x, direction)
        return self.line_search.search(self.problem, state, direction, self._trial, step=step)

    def _has_measured(self, state: State) -> bool:
        """Whether the last `gnorm` was of `state`, as it is when the core calls `step`."""
        return state.x is self._measured[0] and state.fun == self._measured[1]

    def _keep_free(self, vector: Vector, out: Vector) -> Vector:
        if not self.problem.box.bounded:
            return vector
        self._loops.keep_free(vector, self._free, out)
        return out

    def _restart(self) -> None:
        self.problem.counters.counts["restarts"] += 1
        self.matrix.clear()

    def _is_wandering(self, state: QuasiNewtonState) -> bool:
        """In a long curved valley, each long step ends on a wall, where the gradient is large.

        The short steps after a restart reach the floor, which may already be flat enough.
        """
        gnorm = self._measured[2] if self._has_measured(state) else self.gnorm(state)
        state.waited += 1
        if gnorm < state.low_gnorm / 2:
            state.low_gnorm, state.waited = gnorm, 0
        if state.waited < state.patience:
            return False
        state.waited, state.patience = 0, 1.5 * state.patience
        return True
