"""The units of the subproblem, from products with the Jacobian and differences of gradients.

In them each row of the Jacobian has length 1, and the variables' slopes and curvatures are about 1.
So one penalty serves all rows, and the inner method meets no bad units.
"""

import math

import attrs
import numpy as np

from tao_constrained.pdipm.scaling import variable_sizes
from tao_constrained.problem.constrained import Constrained
from taofw.plugin import Point, Space, Vector

_PROBES = 6  # Random products for a row's length; it is then seldom off by a factor of 3.
_MOST_SWEEPS = 8  # Each halves the exponent of a wrong unit, so these mend any up to 1e100.
_STIFF, _FAINT = 1e3, 1e-5  # Weights of a variable beyond which its unit is thought wrong.
_FLAT_ROW = 1e-2  # Of its violation: the least length of a row whose gradient vanishes.
_NOTICEABLE = 8.0  # A smaller change of scale does not repay the inner method's lost memory.


@attrs.define(eq=False)
class Scales:
    """Powers of two, so that scaling adds no rounding."""

    x: Vector
    rows: Vector
    f: float


def violations(problem: Constrained, point: Point, scales: Scales) -> Vector:
    """Of each row, in its unit."""
    return np.abs(problem.constraints.excess(problem.values(point))) / scales.rows


def first_scales(problem: Constrained, point: Point) -> Scales:
    return balanced(problem, point, variable_sizes(problem, point))


def balanced(problem: Constrained, point: Point, sizes: Vector) -> Scales:
    """Shrink the units of variables that are too stiff, and widen those that hardly matter."""
    space, width = problem.space, problem.box.upper - problem.box.lower
    for _ in range(_MOST_SWEEPS):
        slopes, bends = _changes(problem, point, sizes)
        rows = _row_lengths(problem, point, sizes)
        scales = Scales(sizes, rows, _typical(space, np.maximum(slopes, bends), 1.0))
        if problem.x_scale is not None:
            break
        softest = space.min(np.where(bends > 0, bends, math.inf))
        level = max(space.max(slopes), softest if softest < math.inf else 0.0) or 1.0
        weights = np.maximum(slopes, bends) / level
        weights = np.maximum(weights, _shares(problem, point, sizes, rows))
        may_widen = (weights > 0) & (2 * sizes < width)
        if space.any(may_widen & (weights < _FAINT)):  # It may be where a constraint is flat.
            mixture = level / rows * (2 + problem.constraints.space.noise(14)) / 2
            bends = _bends(problem, point, sizes * (width > 0), mixture) / level
            weights = np.maximum(weights, np.minimum(bends, 1.0))
        is_wrong = (weights > _STIFF) | (may_widen & (weights < _FAINT))
        if not space.any(is_wrong):
            break
        mended = np.minimum(sizes / np.sqrt(np.where(is_wrong, weights, 1.0)), width)
        sizes = np.where(is_wrong, _power_of_two(mended), sizes)
    return scales


def refreshed(problem: Constrained, point: Point, old: Scales) -> Scales:
    """With the same units of x, the scales of f and the rows at `point`; `old` if they are near."""
    space, rows = problem.space, _row_lengths(problem, point, old.x, old.rows)
    f = _typical(space, np.maximum(*_changes(problem, point, old.x)), old.f)
    ratios = np.append(rows / old.rows, math.sqrt(f / old.f)) ** 2
    is_near = space.all((ratios < _NOTICEABLE**2) & (ratios > _NOTICEABLE**-2))
    return old if is_near else Scales(old.x, rows, f)


def _changes(problem: Constrained, point: Point, sizes: Vector) -> tuple[Vector, Vector]:
    """What each variable's slope, and its curvature, do to f over its size.

    The constraints' curvature stays out: it grows with the multipliers, and so with the penalty.
    """
    sizes = sizes * (problem.box.lower < problem.box.upper)
    bends = _bends(problem, point, sizes, problem.constraints.space.zeros())
    return np.abs(point.gradient) * sizes, bends


def _bends(problem: Constrained, point: Point, sizes: Vector, multipliers: Vector) -> Vector:
    """Of the Lagrangian with these multipliers, from its gradient at two points nearby."""
    space, box, x, learnt = problem.space, problem.box, point.x, problem.learnt
    # A gradient may be a difference, with a third of the digits to spare.
    share = max(learnt.objective.relative, learnt.constraints.relative) ** (1 / 3)
    bends, point = space.zeros(), point.copy()
    problem.set_multipliers(point, multipliers)
    for seed in (11, 12):
        noise = space.noise(seed)
        move = share * sizes * (noise + np.sign(noise)) / 2
        move = np.where((x + move < box.lower) | (x + move > box.upper), -move, move)
        change = problem.gradient_near(point, box.project(x + move)) - problem.slope(point)
        bends = np.maximum(bends, np.nan_to_num(np.abs(change), posinf=0.0) * sizes / share)
    return bends


def _row_lengths(
    problem: Constrained, point: Point, sizes: Vector, otherwise: Vector | float = 1.0
) -> Vector:
    jacobian, constraints = problem.jacobian(point), problem.constraints
    sizes = sizes * (problem.box.lower < problem.box.upper)
    if jacobian.has_entries:
        squares = constraints.assemble(jacobian.rows * jacobian.rows).multiply(sizes * sizes)
    else:
        images = [jacobian.multiply(sizes * problem.space.noise(20 + k)) for k in range(_PROBES)]
        squares = 3 * np.mean(np.square(images), axis=0)
    least = _FLAT_ROW * np.abs(constraints.excess(problem.values(point)))
    lengths = np.maximum(np.sqrt(squares), least)
    return _power_of_two(np.where(lengths > 0, lengths, otherwise))


def _shares(problem: Constrained, point: Point, sizes: Vector, rows: Vector) -> Vector:
    """The square of each variable's column in the scaled Jacobian, relative to the largest."""
    absolute = problem.constraints.absolute(problem.jacobian(point))
    columns = (
        absolute.multiply_transposed(1 / rows) * sizes * (problem.box.lower < problem.box.upper)
    )
    return (columns / (problem.space.max(columns) or 1.0)) ** 2


def _typical(space: Space, changes: Vector, otherwise: float) -> float:
    """The root mean square of those that are not zero. A few must not set the penalty."""
    size = space.norm(changes) / math.sqrt(space.count(changes > 0) or 1)
    return float(_power_of_two(np.array(size or otherwise)))


def _power_of_two(sizes: Vector) -> Vector:
    """The nearest; 1 where nothing is known."""
    known = (sizes > 0) & (sizes < math.inf)
    return np.asarray(np.exp2(np.rint(np.log2(np.where(known, sizes, 1.0)))))
