"""What the Jacobian says of a point, at no cost in evaluations."""

import functools
import math

import numpy as np

from tao_least_squares.linear.system import System
from tao_least_squares.residuals import SIGNIFICANT, Residuals
from taofw.plugin import Mask, Point, Vector

_OFFSET = 1e-9  # Leaves each parameter within 1e-9 √m of its standard error from the minimum.
_COSINE = 1e-7  # The same test for one column and its own rows, which are fewer.
_RUNAWAY = 1e-6  # Rounding of this share of the first residuals' size means that x has run off.
_FADED = 1e-3  # Of the rounding at the variables' extents, so as not to rest on a far start.
_VANISHED = 1e-8  # Of a column's largest norm: its square is lost beside that one's.


class Stationarity:
    """The parts of the test, at a complete point whose residuals have this `noise`.

    Rows that no free variable moves are left out of every size, so an offset in the cost is too.
    """

    def __init__(self, problem: Residuals, point: Point, noise: Vector) -> None:
        self.problem, self.point, self.space = problem, point, problem.space
        self.model = model = problem.model(point)
        self.free, self.noise = problem.free(point), noise
        self._movable = model.row_norms(self.free.astype(np.float64)) > 0
        self.size = model.range.norm(model.b * self._movable)

    @functools.cached_property
    def system(self) -> System:
        return self.problem.system(self.model, self.model.norms, self.free)

    @functools.cached_property
    def offset(self) -> float:
        """inf if the linear solver could not find it."""
        step = self.system.step(0.0)
        fall = self.model.fall(step) if self.system.is_solved else math.inf
        return math.inf if math.isnan(fall) else math.sqrt(2 * max(0.0, fall))

    @functools.cached_property
    def hidden_fall(self) -> float:
        """The largest fall in the cost that noise could hide."""
        return SIGNIFICANT * self.problem.cost_noise(self.point, self.noise * self._movable)

    def columns_are_orthogonal(self) -> bool:
        """Cheap, and it keeps large residuals from hiding the variables of small ones."""
        return not self.space.any(self._pulled(_COSINE * np.abs(self.model.b)))

    def offset_is_negligible(self) -> bool:
        return self.offset <= _OFFSET * self.size + SIGNIFICANT * self._noise_size()

    def promises_nothing(self) -> bool:
        if self.space.any(self.pulled_beyond_noise()):
            return False
        return 0.5 * self.offset * self.offset <= self.hidden_fall

    def pulled_beyond_noise(self) -> Mask:
        """The variables that could lower the cost of their own rows by more than its noise."""
        model = self.model
        noise = np.abs(model.b) * model.root * self.noise * math.sqrt(model.range.size)
        return self._pulled(np.sqrt(2 * SIGNIFICANT * noise) + _COSINE * np.abs(model.b))

    def residuals_vanish(self) -> bool:
        norm = self.model.range.norm
        small = norm(self.problem.residual(self.point)) <= SIGNIFICANT / 2 * norm(self.noise)
        return small and not (self.has_run_off() or self.space.any(self.pulled_beyond_noise()))

    def residuals_have_faded(self) -> bool:
        """As at a multiple root at 0, where x and its rounding shrink together for ever."""
        problem, norm = self.problem, self.model.range.norm
        terms = self.model.row_norms(problem.former_sizes(self.model))
        least = _FADED * problem.user.precision * norm(terms)
        return norm(problem.residual(self.point)) <= least and not self.has_run_off()

    def has_run_off(self) -> bool:
        rounding = self.model.range.norm(self.problem.rounding(self.point))
        return rounding > _RUNAWAY * self.problem.memory.first_size

    def idle(self) -> Mask:
        """The free variables whose columns vanish, or have shrunk until rounding hides them."""
        norms, memory = self.model.norms, self.problem.memory
        unseen = norms * memory.extents <= SIGNIFICANT * self._noise_size()
        faded: Mask = (norms == 0) | (unseen & (norms < _VANISHED * memory.norms))
        return self.free & faded

    def noise_level(self) -> float:
        return self.model.range.norm(self.noise) / math.sqrt(self.model.range.size)

    def summary(self) -> str:
        share = self.offset / self.size if self.size else 0.0
        return f"a further step could remove only {share:.0e} of the residuals"

    def _noise_size(self) -> float:
        return self.model.range.norm(self.model.root * self.noise * self._movable)

    def _pulled(self, allowance: Vector) -> Mask:
        """The free variables whose gradient exceeds what these errors in b and its noise give."""
        model = self.model
        limit = model.column_norms(allowance + SIGNIFICANT * model.root * self.noise)
        return self.free & ~(np.abs(model.gradient) <= limit)
