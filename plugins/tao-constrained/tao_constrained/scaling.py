"""Typical sizes of each variable, each constraint and f: the units in which a method works.

Newton's step needs none. The start's distance from the bounds, regularization, penalties, the norm
of the violation and the first quasi-Newton matrix all do.
"""

import math
from typing import Any

import attrs
import numpy as np

from tao_constrained.kkt import scaled
from tao_constrained.problem.constrained import Constrained
from taofw.plugin import EPSILON, Point, Space, Vector

_PLAUSIBLE = 100.0  # A size within this factor of 1 is no evidence against the user's own unit.
_SWEEPS = 3  # How many constraints away a variable may find its size.
_FLAT_ROW = 1e-2  # Of its distance from a limit: the least size of a constraint that is flat.
_NEGLIGIBLE = 1e-3  # A value with so slight an effect on all functions stands for zero.
_ZERO = 1e-6  # Of the change in f: the share of a variable that an earlier solve has left at zero.
_LARGEST = 1e14  # A little beyond the range of units that users may choose, 1e-12 to 1e12.
_GAP, _SPREAD = 5, 4  # In powers of two: between two fields, and between the quartiles of one.
_EXPONENTS = np.arange(-128, 129)  # They span that range, and its square.
_BALANCING_SWEEPS = 8  # Each halves the exponent of a wrong unit, so these mend any up to 1e100.
_STIFF, _FAINT = 1e3, 1e-5  # Weights of a variable beyond which its unit is thought wrong.
_NOTICEABLE = 8.0  # A smaller change of scale does not repay a method's lost memory.


@attrs.define(eq=False)
class Scales:
    """Powers of two, so that scaling adds no rounding."""

    x: Vector
    rows: Vector
    f: float


def find_scales(problem: Constrained, point: Point, least: Vector | float = 0.0) -> Scales:
    """From first derivatives at a complete point. No variable gets less than its `least` size."""
    sizes = np.maximum(variable_sizes(problem, point), least)
    moves = _movable(problem, sizes)
    change = problem.space.max(np.abs(point.gradient) * moves)
    spans = problem.constraints.absolute(problem.jacobian(point)).multiply(moves)
    distances = _distances(problem, point)
    rows = np.where(spans > 0, np.maximum(spans, _FLAT_ROW * distances), distances)
    rows = np.maximum(rows, problem.rounded_limits(point) / EPSILON)
    return Scales(sizes, _power_of_two(rows), float(_power_of_two(np.array(change))))


def balanced(problem: Constrained, point: Point, sizes: Vector) -> Scales:
    """For a method without a preconditioner: rows of length 1, slopes and curvatures of about 1.

    It shrinks the `sizes` of variables that are too stiff, and widens those of hardly any effect.
    """
    space, width = problem.space, problem.box.upper - problem.box.lower
    for _ in range(_BALANCING_SWEEPS):
        moves = _movable(problem, sizes)
        slopes, bends = np.abs(point.gradient) * moves, _curvatures(problem, point, moves)
        changes, rows = np.maximum(slopes, bends), _row_lengths(problem, point, moves)
        scales = Scales(sizes, rows, _root_mean_square(space, changes, 1.0))
        if problem.x_scale is not None:
            break
        softest = space.min(np.where(bends > 0, bends, math.inf))
        level = max(space.max(slopes), softest if softest < math.inf else 0.0) or 1.0
        absolute = problem.constraints.absolute(problem.jacobian(point))
        columns = absolute.multiply_transposed(1 / rows) * moves
        weights = np.maximum(changes / level, (columns / (space.max(columns) or 1.0)) ** 2)
        may_widen = (weights > 0) & (2 * sizes < width)
        if space.any(may_widen & (weights < _FAINT)):  # It may be where a constraint is flat.
            mixture = level / rows * (2 + problem.constraints.space.noise(14)) / 2
            bends = _curvatures(problem, point, moves, mixture) / level
            weights = np.maximum(weights, np.minimum(bends, 1.0))
        is_wrong = (weights > _STIFF) | (may_widen & (weights < _FAINT))
        if not space.any(is_wrong):
            break
        mended = np.minimum(sizes / np.sqrt(np.where(is_wrong, weights, 1.0)), width)
        sizes = np.where(is_wrong, _power_of_two(mended), sizes)
    return scales


def refreshed(problem: Constrained, point: Point, old: Scales) -> Scales:
    """With the same units of x, the scales of f and the rows at `point`; `old` if they are near."""
    space, moves = problem.space, _movable(problem, old.x)
    rows = _row_lengths(problem, point, moves, old.rows)
    changes = np.maximum(np.abs(point.gradient) * moves, _curvatures(problem, point, moves))
    f = _root_mean_square(space, changes, old.f)
    ratios = np.append(rows / old.rows, math.sqrt(f / old.f))
    is_near = space.all((ratios < _NOTICEABLE) & (ratios > 1 / _NOTICEABLE))
    return old if is_near else Scales(old.x, rows, f)


def variable_sizes(problem: Constrained, point: Point) -> Vector:
    """From x and its bounds. A variable at zero takes the move that has an effect on others."""
    if problem.x_scale is not None:
        return _power_of_two(problem.x_scale)
    box, sizes = problem.box, np.abs(point.x)
    sizes[sizes < 1 / _LARGEST] = 0.0
    seen = _difference_lengths(problem, point)
    for _ in range(_SWEEPS):
        effective = _effective_moves(
            problem, point, sizes, np.where(seen > 0, _PLAUSIBLE * seen, _LARGEST)
        )
        slight = sizes < _NEGLIGIBLE * effective
        # A small value may yet be right, so it is raised no further than to the user's unit.
        raised = np.where(sizes > 0, np.maximum(np.minimum(effective, 1.0), sizes), effective)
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


def _effective_moves(problem: Constrained, point: Point, sizes: Vector, most: Vector) -> Vector:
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
        # A row that holds only variables at zero lends them a size. f shows that they have none.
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


def _difference_lengths(problem: Constrained, point: Point) -> Vector:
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


def _curvatures(
    problem: Constrained, point: Point, moves: Vector, multipliers: Vector | None = None
) -> Vector:
    """The effect of each variable's curvature over its move, from gradients at two points nearby.

    Without `multipliers` it is that of f alone: the constraints' would grow with a penalty.
    """
    space, x, learnt = problem.space, point.x, problem.learnt
    # A gradient may be a difference, with a third of the digits to spare.
    share = max(learnt.objective.relative, learnt.constraints.relative) ** (1 / 3)
    bends, point, zeros = space.zeros(), point.copy(), problem.constraints.space.zeros()
    problem.set_multipliers(point, zeros if multipliers is None else multipliers)
    for seed in (11, 12):
        change = problem.gradient_near(point, nearby(problem, x, share * moves, seed))
        change = np.abs(change - problem.slope(point))
        bends = np.maximum(bends, np.nan_to_num(change, posinf=0.0) * moves / share)
    return bends


def nearby(problem: Constrained, x: Vector, moves: Vector, seed: int) -> Vector:
    """A random point of the box, from half of the `moves` to all of them away from `x`."""
    box, noise = problem.box, problem.space.noise(seed)
    move = moves * (noise + np.sign(noise)) / 2
    return box.project(x + np.where((x + move < box.lower) | (x + move > box.upper), -move, move))


def _row_lengths(
    problem: Constrained, point: Point, moves: Vector, otherwise: Vector | float = 1.0
) -> Vector:
    jacobian, rows = problem.jacobian(point), problem.constraints
    if jacobian.has_entries:
        lengths = np.sqrt(rows.assemble(jacobian.rows * jacobian.rows).multiply(moves * moves))
    else:  # Six random products are seldom off by a factor of 3.
        images = [jacobian.multiply(moves * problem.space.noise(seed)) for seed in range(20, 26)]
        lengths = np.sqrt(3 * np.mean(np.square(images), axis=0))
    lengths = np.maximum(lengths, _FLAT_ROW * np.abs(rows.excess(problem.values(point))))
    lengths = np.maximum(lengths, problem.rounded_limits(point) / EPSILON)
    return _power_of_two(np.where(lengths > 0, lengths, otherwise))


def _root_mean_square(space: Space, changes: Vector, otherwise: float) -> float:
    """Of those that are not zero. A few must not set a penalty."""
    size = space.norm(changes) / math.sqrt(space.count(changes > 0) or 1)
    return float(_power_of_two(np.array(size or otherwise)))


def _movable(problem: Constrained, sizes: Vector) -> Vector:
    return sizes * (problem.box.lower < problem.box.upper)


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
