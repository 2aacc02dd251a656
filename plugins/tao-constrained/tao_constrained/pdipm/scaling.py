"""The units in which the method works: a size for each variable, each constraint and f.

Newton's step needs none. The start's distance from the bounds, the regularization, the norm of
the violation and the first quasi-Newton matrix all do.
"""

import math
from typing import Any

import attrs
import numpy as np

from tao_constrained.kkt import scaled
from tao_constrained.problem.constrained import Constrained
from taofw.plugin import Point, Space, Vector

_PLAUSIBLE = 100.0  # A size within this factor of 1 is no evidence against the user's own unit.
_SWEEPS = 3  # How many constraints away a variable may find its size.
_SLOPE_SHARE = 1e-2  # Of its distance from a limit: the least size of a constraint that is flat.
_NEGLIGIBLE = 1e-3  # A value that matters this little to all functions stands for zero.
_ZERO = 1e-6  # Of the change in f: the share of a variable that an earlier solve has left at zero.
_LARGEST = 1e14  # A little beyond the units of promise 1.
_GAP, _SPREAD = 5, 4  # In powers of two: between two fields, and between the quartiles of one.
_EXPONENTS = np.arange(-128, 129)  # They span the units of promise 1, and their squares.


@attrs.define(eq=False)
class Scales:
    """Powers of two, so that scaling adds no rounding."""

    x: Vector
    rows: Vector
    f: float


def find_scales(problem: Constrained, point: Point, least: Vector | float = 0.0) -> Scales:
    """At a complete point. No variable gets less than its `least` size."""
    sizes = np.maximum(variable_sizes(problem, point), least)
    moves = sizes * (problem.box.lower < problem.box.upper)
    change = problem.space.max(np.abs(point.gradient) * moves)
    spans, distances = _spans(problem, point, moves), _distances(problem, point)
    rows = np.where(spans > 0, np.maximum(spans, _SLOPE_SHARE * distances), distances)
    return Scales(sizes, _power_of_two(rows), float(_power_of_two(np.array(change))))


def variable_sizes(problem: Constrained, point: Point) -> Vector:
    """From x and its bounds. A variable at zero takes the move at which it matters to others."""
    if problem.x_scale is not None:
        return _power_of_two(problem.x_scale)
    box, sizes = problem.box, np.abs(point.x)
    sizes[sizes < 1 / _LARGEST] = 0.0
    seen = _seen_by_differences(problem, point)
    for _ in range(_SWEEPS):
        mattering = _mattering(
            problem, point, sizes, np.where(seen > 0, _PLAUSIBLE * seen, _LARGEST)
        )
        slight = sizes < _NEGLIGIBLE * mattering
        # A small value may yet be right, so it is raised no further than to the user's unit.
        raised = np.where(sizes > 0, np.maximum(np.minimum(mattering, 1.0), sizes), mattering)
        sizes = np.where(slight, raised, sizes)
        if problem.space.all(sizes > 0):
            break
    sizes = np.where(sizes > 0, sizes, seen)
    lower, upper = (np.where(np.isfinite(b), np.abs(b), 0.0) for b in (box.lower, box.upper))
    nearer = np.where((lower > 0) & (upper > 0), np.minimum(lower, upper), lower + upper)
    by_bound = (np.abs(point.x) < 1 / _LARGEST) & (nearer > 0) & ((sizes == 0) | (nearer < sizes))
    sizes, width = np.where(by_bound, nearer, sizes), box.upper - box.lower
    sizes = np.where(width > 0, np.minimum(sizes, width), sizes)
    sizes = _pooled(problem.space, sizes)
    plausible = (sizes > 1 / _PLAUSIBLE) & (sizes < _PLAUSIBLE)
    return _power_of_two(np.where(plausible, 1.0, sizes))


def _mattering(problem: Constrained, point: Point, sizes: Vector, most: Vector) -> Vector:
    """The move that changes a constraint, or else f, by its own size; zero if none does.

    One beyond the `most` comes from a derivative that is zero but for rounding.
    """
    jacobian = problem.constraints.absolute(problem.jacobian(point))
    spans = np.maximum(jacobian.multiply(sizes), _distances(problem, point))
    weights = jacobian.multiply_transposed(_inverse(spans))
    if problem.space.any(sizes == 0) and jacobian.has_entries:
        weights = np.where(sizes == 0, _typical_weights(problem, jacobian.rows, spans), weights)
    weights = weights * (weights * most >= 1)
    if point.has_gradient:
        slopes = np.abs(point.gradient)
        change = problem.space.max(slopes * sizes)
        if not change:  # An offset in f may make its value too large a measure, but not too small.
            mean = abs(point.fun) / max(problem.space.count(slopes > 0), 1)
            change = min(mean, problem.space.max(slopes)) or math.inf
        weights = np.where((sizes > 0) | (weights == 0), weights + slopes / change, weights)
        # A row that holds only variables at zero makes them matter. f shows that they do not.
        is_zero = (
            (sizes > 0) & (slopes > 0) & (slopes * sizes < _ZERO * change) & (change < math.inf)
        )
        weights = np.where(is_zero, slopes / change, weights)
    return _inverse(weights * (weights * most >= 1))


def _typical_weights(problem: Constrained, rows: Any, spans: Vector) -> Vector:
    """Each column's geometric mean of |J| / spans: a row that is met by chance must not decide."""
    weights = scaled(rows, _inverse(spans), np.ones(problem.space.size))
    is_dense = isinstance(weights, np.ndarray)
    entries = weights if is_dense else weights.data
    counted = (entries > 1 / _LARGEST) & (entries < _LARGEST)
    sums, ones = [], np.ones_like(spans)
    for values in (np.log(np.where(counted, entries, 1.0)), 1.0 * counted):
        entries[...] = values
        sums.append(problem.constraints.assemble(weights.copy()).multiply_transposed(ones))
    return np.where(sums[1] > 0, np.exp(sums[0] / np.maximum(sums[1], 1.0)), 0.0)


def _seen_by_differences(problem: Constrained, point: Point) -> Vector:
    """The lengths to which finite differences have fitted their steps; zero if there are none."""
    share = problem.learnt.of_values ** (1 / 3)
    seen = [central / share for _, central, _ in problem.learnt.steps]
    if point.has_gradient and problem.objective.approximates_gradient:
        seen.append(problem.precision.lengths(point.x))
    return np.max([problem.space.zeros(), *seen], axis=0)


def _pooled(space: Space, sizes: Vector) -> Vector:
    """Sizes that lie close together are samples of one field, and all get its median.

    Otherwise an entry that is small by chance would spoil the condition of the problem.
    """
    known = (sizes > 0) & (sizes < math.inf)
    places = np.searchsorted(_EXPONENTS[:-1] + 0.5, np.log2(sizes[known]))
    counts = space.sum_each(np.bincount(places, minlength=_EXPONENTS.size).astype(np.float64))
    exponents, used = _EXPONENTS.copy(), np.flatnonzero(counts)
    for field in np.split(used, np.flatnonzero(np.diff(used) > _GAP) + 1) if used.size else ():
        shares = np.cumsum(counts[field]) / counts[field].sum()
        low, middle, high = field[np.searchsorted(shares, (0.25, 0.5, 0.75), side="right")]
        if high - low <= _SPREAD:
            exponents[field] = _EXPONENTS[middle]
    pooled = np.ones_like(sizes)
    pooled[known] = np.exp2(exponents[places])
    return pooled


def _spans(problem: Constrained, point: Point, sizes: Vector) -> Vector:
    return problem.constraints.absolute(problem.jacobian(point)).multiply(sizes)


def _distances(problem: Constrained, point: Point) -> Vector:
    """Of each constraint's value from the nearer of its limits; zero if it has none."""
    values, constraints = problem.values(point), problem.constraints
    distances = np.minimum(np.abs(values - constraints.lower), np.abs(values - constraints.upper))
    return np.where(distances < math.inf, distances, 0.0)


def _inverse(v: Vector) -> Vector:
    return 1 / np.where(v > 0, v, math.inf)


def _power_of_two(sizes: Vector) -> Vector:
    """The nearest; 1 where nothing is known."""
    known = (sizes > 0) & (sizes < math.inf)
    return np.asarray(np.exp2(np.rint(np.log2(np.where(known, sizes, 1.0)))))
