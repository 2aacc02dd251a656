"""Whether a point solves a least-squares problem, in any units and at the residuals' precision.

The measure is the offset of Bates and Watts (1981): the part of the residuals that a change of the
free variables can remove, to first order. It must be negligible beside the rest or, once progress
has ended, promise no more than noise would hide. Probes settle what the Jacobian cannot.
"""

import math
from typing import NamedTuple

import numpy as np

from tao_least_squares.linear.system import System
from tao_least_squares.residuals import Residuals
from tao_least_squares.stopping.noise import measure_noise
from tao_least_squares.stopping.probes import SIGNIFICANT, Probes, Shape
from taofw.plugin import Mask, Point, Vector

_OFFSET = 1e-9  # Leaves each parameter within 1e-9 √m of its standard error from the minimum.
_COSINE = 1e-7  # The same test for one column and its own rows, which are fewer.
_RUNAWAY = 1e-6  # Rounding of this share of the first residuals' size means that x has run off.
_MOST_PROBED = 12  # Lines of each kind; each costs about 20 evaluations.

_PLATEAU = (
    "x is on a plateau, where the residuals hardly depend on some parameters: start nearer, or "
    "bound them"
)


class Finding(NamedTuple):
    """A `message` without `solved` says why x is no solution."""

    solved: bool = False
    message: str = ""
    lower: Vector | None = None
    """A better point, if a probe came upon one."""
    retry: bool = False
    """Whether the Jacobian or the noise is now better known, so that a method may get further."""


def examine(problem: Residuals, point: Point, *, stalled: bool) -> Finding:
    """The finding is kept with the point, so asking again costs nothing."""
    problem.complete(point)
    assert point.class_values is not None
    key = "stalled finding" if stalled else "finding"
    if point.fun == math.inf:
        return Finding(message="the Jacobian is NaN or infinite at x")
    if (known := point.class_values.get(key)) is not None:
        return Finding(*known)
    problem.observe(point)
    finding = _after_stall(problem, point) if stalled else _in_passing(problem, point)
    problem.note(point, **{key: tuple(finding._replace(retry=False))})
    if finding.retry:
        problem.note(point, **{key: None})
    return finding


def _in_passing(problem: Residuals, point: Point) -> Finding:
    test = _Test(problem, point, problem.rounding(point))
    if not test.columns_are_orthogonal():
        return Finding()
    if test.residuals_vanish():
        return Finding(True, "the residuals are zero up to rounding")
    if problem.sharpen(point):
        return _in_passing(problem, point)
    if test.offset() > _OFFSET * test.size + SIGNIFICANT * test.noise_size:
        return Finding()
    return test.objection() or Finding(True, test.summary())


def _after_stall(problem: Residuals, point: Point) -> Finding:
    if problem.sharpen(point):
        return Finding(retry=True)
    memory = problem.memory
    # Noise may shrink with the residuals, so an old measurement proves nothing.
    is_current = point.fun > memory.noise_at / 4
    test = _Test(problem, point, problem.noise(point) if is_current else problem.rounding(point))
    if not is_current and not (test.residuals_vanish() or test.promises_nothing()):
        had_noise = memory.noise is not None
        _learn_noise(problem, point)
        if had_noise or memory.noise is not None:
            return Finding(retry=True)
        test = _Test(problem, point, problem.noise(point))
    noisy = "" if memory.noise is None else f", at a noise of {test.noise_level():.0e} in each"
    if test.residuals_vanish() and not test.has_run_off():
        return Finding(
            True, f"the residuals are zero up to {'noise' if noisy else 'rounding'}{noisy}"
        )
    if objection := test.objection():
        return objection
    if test.promises_nothing():
        return Finding(True, test.summary() + noisy)
    return test.objection_to_promises() or Finding(
        True, f"the cost rises to every side of x, where the Jacobian is nearly singular{noisy}"
    )


def _learn_noise(problem: Residuals, point: Point) -> None:
    memory, norm = problem.memory, problem.user.range.space.norm
    old, memory.noise, memory.noise_at = memory.noise, measure_noise(problem, point), point.fun
    rounding = problem.rounding(point)
    excess = 1.0 if memory.noise is None else max(norm(memory.noise) / norm(rounding), 1.0)
    memory.precision = min(excess * float(np.finfo(float).eps), 1e-2)
    if problem.differences_jacobian and not (old is None and memory.noise is None):
        memory.steps = tuple(np.zeros_like(v) for v in memory.steps)
        problem.differentiate_again(point)
        memory.norms = problem.model(point).norms


class _Test:
    """The parts of the test, at one point whose residuals have this `noise`."""

    def __init__(self, problem: Residuals, point: Point, noise: Vector) -> None:
        self._problem, self._point, self._space = problem, point, problem.space
        self._model = model = problem.model(point)
        self._free, self._noise = problem.free(point), noise
        self._system: System | None = None
        self._offset: float | None = None
        self.noise_size = model.range.norm(model.root * noise * self._movable_rows())
        self.size = model.range.norm(model.b * self._movable_rows())

    def residuals_vanish(self) -> bool:
        residual, norm = self._problem.residual(self._point), self._model.range.norm
        return norm(residual) <= SIGNIFICANT / 2 * norm(self._noise) and not self.has_run_off()

    def has_run_off(self) -> bool:
        rounding = self._model.range.norm(self._problem.rounding(self._point))
        return rounding > _RUNAWAY * self._problem.memory.first_size

    def columns_are_orthogonal(self) -> bool:
        """Cheap, and it keeps large residuals from hiding the variables of small ones."""
        model = self._model
        return not self._space.any(self._pulled(_COSINE * np.abs(model.b)))

    def offset(self) -> float:
        if self._offset is None:
            self._offset = math.sqrt(2 * max(self._model.fall(self.system().step(0.0)), 0.0))
        return self._offset

    def promises_nothing(self) -> bool:
        if self._space.any(self._pulled_beyond_noise()):
            return False
        return 0.5 * self.offset() ** 2 <= self._hidden_fall()

    def system(self) -> System:
        if self._system is None:
            self._system = self._problem.system(self._model, self._model.norms, self._free)
        return self._system

    def noise_level(self) -> float:
        return self._model.range.norm(self._noise) / math.sqrt(self._model.range.size)

    def summary(self) -> str:
        share = self.offset() / self.size if self.size else 0.0
        return f"a further step could remove only {share:.0e} of the residuals"

    def objection(self) -> Finding | None:
        """Against a point that is stationary by its Jacobian."""
        problem, space = self._problem, self._space
        if self.has_run_off():
            return Finding(message="x has grown until rounding swamps the residuals")
        probes = Probes(problem, self._point)
        if not problem.differences_jacobian and (error := probes.jacobian_error()):
            return Finding(
                message=f"the residuals change by {error:.1%} otherwise than the Jacobian says: "
                "it is wrong (-tao_test_jacobian), or they are not smooth at x"
            )
        idle = self._idle()
        shapes = [probes.of_variables(v) for v in self._each(idle) if probes.lower is None]
        if space.count(idle) > 1 and probes.lower is None:
            shapes.append(probes.of_variables(idle.astype(np.float64)))
        constant = not space.any(self._model.norms > 0) and set(shapes) == {Shape.LEVEL}
        null = self.system().null_directions()[:_MOST_PROBED]
        shapes += [probes.along(direction) for direction in null if probes.lower is None]
        if probes.lower is not None or constant or Shape.PLATEAU in shapes:
            return Finding(message=_PLATEAU, lower=probes.lower)
        return None

    def objection_to_promises(self) -> Finding | None:
        """Where the Jacobian is singular at a minimum, its model promises what curvature denies."""
        lines = self.system().promising_directions(self._hidden_fall() / self._space.size)
        pulled = self._pulled_beyond_noise()
        probes, shapes = Probes(self._problem, self._point), set()
        for direction in [*lines[:_MOST_PROBED], *self._each(pulled)]:
            shapes.add(probes.along(direction))
            if probes.lower is not None:
                return Finding(message="the cost falls only over short steps", lower=probes.lower)
        if shapes & {Shape.PLATEAU, Shape.LEVEL}:
            return Finding(message=_PLATEAU)
        if Shape.KINK in shapes or max(len(lines), self._space.count(pulled)) > _MOST_PROBED:
            return Finding(
                message="no step lowers the cost, though the Jacobian promises that one would: "
                "the residuals may not be smooth at x"
            )
        return None

    def _hidden_fall(self) -> float:
        noise = self._noise * self._movable_rows()
        return SIGNIFICANT * self._problem.cost_noise(self._point, noise)

    def _pulled(self, allowance: Vector) -> Mask:
        """The free variables whose gradient exceeds what these errors in b and its noise give."""
        model = self._model
        limit = model.column_norms(allowance + SIGNIFICANT * model.root * self._noise)
        return self._free & (np.abs(model.gradient) > limit)

    def _pulled_beyond_noise(self) -> Mask:
        """Those that could lower the cost of their own rows by more than that cost's noise."""
        model = self._model
        hidden = self._hidden_fall() / max(self.size**2, 1e-300)
        share = math.sqrt(2 * hidden * model.range.size) + _COSINE
        return self._pulled(share * np.abs(model.b))

    def _movable_rows(self) -> Mask:
        if not hasattr(self, "_movable"):
            self._movable: Mask = self._model.row_norms(self._free.astype(np.float64)) > 0
        return self._movable

    def _idle(self) -> Mask:
        """The free variables whose columns vanish, or have shrunk until rounding hides them."""
        norms, memory = self._model.norms, self._problem.memory
        unseen = norms * memory.extents <= SIGNIFICANT * self.noise_size
        return self._free & ((norms == 0) | (unseen & (norms < 1e-8 * memory.norms)))

    def _each(self, chosen: Mask) -> list[Vector]:
        """The unit vectors of the first few."""
        space = self._space
        indices = np.arange(space.local_size) + space.offset
        first = np.concatenate(space.gather(indices[chosen][:_MOST_PROBED]))[:_MOST_PROBED]
        return [(indices == index).astype(np.float64) for index in first]
