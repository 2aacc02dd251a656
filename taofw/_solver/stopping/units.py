"""The units in which a method sees the variables. They are the user's, unless those are extreme.

Units are powers of two, so that a change of them rounds nothing and no bound is missed.
"""

import math

import numpy as np

from taofw._linalg.space import Space, Vector
from taofw._problem.box import Box
from taofw._solver.stopping.neighbourhood import Neighbourhood
from taofw._solver.stopping.probed_model import UNEVEN_MATRIX

_SPREAD_AT_START = 100.0  # Between variables. A first step fit for one then wrecks another.
_SPREAD_AT_STALL = 1e3  # It makes a condition of 1e6, which may be what stopped the method.
_SPREAD_UNDER_WAY = 1e4  # A method that still advances loses its memory in the change.
_SMALLEST, _LARGEST = 1e-3, 1e4  # The methods' first steps and radii, of 1 to 100, serve between.
_COARSE = 10  # Binary digits between a large problem's units: multigrid needs neighbours to agree.
_MANY = 100  # Up to here the whole matrix is probed.
_PROBES = 3  # Enough for the order of magnitude of a norm.
_UNEVEN = 1.0  # The variance of the decimal logarithms; that of random numbers is about 0.2.


def as_powers_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.round(np.log2(sizes)))


def looks_extreme(x: Vector, box: Box) -> bool:
    """Of n random sizes, the least is about 1 / n of the largest, which is no hint of units."""
    space, sizes = box.space, _within(np.abs(x), box)
    if space.size <= _MANY:
        return _is_extreme(space, sizes, _SPREAD_AT_START * max(space.size / 2, 1))
    return _is_extreme(space, sizes, math.inf) or _variance(space, sizes[sizes > 0]) > _UNEVEN


def better_units(
    near: Neighbourhood, natural: Vector, *, at_start: bool, stalled: bool = False
) -> Vector | None:
    """Relative to the present ones, if `natural` differs enough. Its zeros mean: unknown."""
    space, large = near.space, near.space.size > _MANY
    natural = _within(_known(natural), near.problem.box)
    if stalled or at_start:
        spread = _SPREAD_AT_START if at_start and not large else _SPREAD_AT_STALL
        if not _is_extreme(space, natural, spread):
            return None
    elif not space.max(natural) > _SPREAD_UNDER_WAY * space.min(natural[natural > 0]):
        return None  # A method that advances has already found the common size.
    if large and at_start and not _evens_out(near, natural):
        return None
    return _rounded(
        near, natural, _COARSE if large and near.matrix and near.matrix.is_sparse else 1
    )


def units_of_columns(near: Neighbourhood) -> Vector | None:
    """For a large Jacobian with very uneven columns: how large each variable must be to matter."""
    matrix, space = near.matrix, near.space
    if matrix is None or not matrix.has_transpose or (sums := matrix.absolute_row_sums()) is None:
        return None

    def columns(rows: Vector) -> Vector:
        """About the norms of the columns, once each row is divided by its entry of `rows`."""
        weights = np.where(rows > 0, 1 / rows, 0.0)
        probes = (matrix.multiply_transposed(weights * space.noise(k)) for k in range(_PROBES))
        return np.sqrt(sum(np.square(probe) for probe in probes))

    sizes = columns(sums)
    if not space.max(sizes) > UNEVEN_MATRIX * space.min(sizes[sizes > 0]):
        return None
    terms = np.abs(near.slope) + np.abs(matrix.multiply(near.x * space.noise(_PROBES)))
    return _rounded(near, _within(_known(1 / columns(terms)), near.problem.box), 1)


def _known(sizes: Vector) -> Vector:
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _rounded(near: Neighbourhood, natural: Vector, digits: int) -> Vector | None:
    """Powers of two that are a multiple of `digits` apart; the typical one where none is known."""
    space, exponents = near.space, np.log2(natural[known := natural > 0])
    if not (count := space.count(known)):
        return None
    typical = round(space.sum(exponents.sum()) / count)
    units = np.full_like(natural, 2.0**typical)
    units[known] = np.exp2(typical + digits * np.round((exponents - typical) / digits))
    return units


def _within(sizes: Vector, box: Box) -> Vector:
    """No more than the width of the box, which also stands in for a size that is unknown."""
    if not (box.has_lower and box.has_upper):
        return sizes
    width = box.upper - box.lower
    return np.where(sizes > 0, np.minimum(sizes, width), np.where(width < _SMALLEST, width, 0.0))


def _is_extreme(space: Space, sizes: Vector, spread: float) -> bool:
    largest, negated = space.max_each(
        (sizes.max(initial=0.0), -sizes.min(initial=math.inf, where=sizes > 0))
    )
    return bool(largest > 0 and (largest > spread * -negated or not _SMALLEST < largest < _LARGEST))


def _evens_out(near: Neighbourhood, natural: Vector) -> bool:
    """Whether the start is about as even in the `natural` units as in the user's, or more so."""
    space, given = near.space, (near.magnitude > 0) & (natural > 0)
    sizes = near.magnitude[given]
    is_even = _variance(space, sizes / natural[given]) <= _variance(space, sizes) + _UNEVEN / 10
    return space.any(given) and is_even


def _variance(space: Space, sizes: Vector) -> float:
    logarithms = np.log10(sizes)
    count, total, squares = space.sum_each(
        (sizes.size, logarithms.sum(), logarithms.dot(logarithms))
    )
    return float(squares / count - (total / count) ** 2) if count else 0.0
