"""The units in which a method sees the variables. They are the user's, unless those are extreme.

Units are powers of two, so that a change of them rounds nothing and no bound is missed.
"""

import math

import numpy as np

from taofw._linalg.derived import whole_matrix
from taofw._linalg.space import Space, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.derivative import Derivative
from taofw._optimality.equilibration import natural_sizes
from taofw._problem.box import Box

_SPREAD_AT_START = 100.0  # Between variables. A first step fit for one then wrecks another.
_SPREAD_AT_STALL = 1e3  # It makes a condition of 1e6, which may be what stopped the method.
_SPREAD_UNDER_WAY = 1e4  # A method that still advances loses its memory in the change.
_SMALLEST, _LARGEST = 1e-3, 1e4  # The methods' first steps and radii, of 1 to 100, serve between.
_COARSE = 10  # Binary digits between a large problem's units: multigrid needs neighbours to agree.
_MANY = 100  # Up to here the whole matrix is probed.
_INFORMATIVE = 1e3  # A start this much below what matters to the equations says nothing of size.
_BALANCING_ROUNDS, _BALANCED = 6, 30.0  # Each round halves the logarithm of an imbalance of 1e24.
_UNEVEN = 1.0  # The variance of the decimal logarithms; that of random numbers is about 0.2.


def as_powers_of_two(sizes: Vector) -> Vector:
    return np.exp2(np.round(np.log2(sizes)))


def looks_extreme(x: Vector, box: Box) -> bool:
    """Of n random sizes, the least is about 1 / n of the largest, which is no hint of units."""
    space, sizes = box.space, _within(np.abs(x), box)
    if space.size <= _MANY:
        return _is_extreme(space, sizes, _SPREAD_AT_START * max(space.size / 2, 1))
    return _is_extreme(space, sizes, math.inf) or _variance(space, sizes[sizes > 0]) > _UNEVEN


def first_units(at: Conditions, *, is_hinted: bool, uses_matrix: bool) -> Vector | None:
    """If the start hints at odd units: those that the derivatives bear out."""
    derivative, large = Derivative(at, trusts_given=uses_matrix), at.space.size > _MANY
    if derivative.is_given and not at.system.minimizes:
        units = _rounded(at.space, natural_sizes(derivative.matrix, at.slope, at.x, at.box), 1)
        if units is not None:
            return units
    if not is_hinted:
        return None
    natural, _ = _natural(at, derivative, at_start=True)
    if not _is_extreme(at.space, natural, _SPREAD_AT_STALL if large else _SPREAD_AT_START):
        return None
    return (
        None
        if large and not _evens_out(at, natural)
        else _rounded(at.space, natural, _digits(derivative))
    )


def better_units(
    at: Conditions, *, stalled: bool, uses_matrix: bool
) -> tuple[Vector | None, Vector | None]:
    """Relative to the present ones, if they differ enough; and steps that suit differences."""
    derivative, space = Derivative(at, trusts_given=uses_matrix), at.space
    natural, steps = _natural(at, derivative, at_start=False)
    if stalled:
        differs = _is_extreme(space, natural, _SPREAD_AT_STALL)
    else:  # A method that advances has already found the common size.
        differs = space.max(natural) > _SPREAD_UNDER_WAY * space.min(natural[natural > 0])
    return _rounded(at.space, natural, _digits(derivative)) if differs else None, steps


def _natural(
    at: Conditions, derivative: Derivative, *, at_start: bool
) -> tuple[Vector, Vector | None]:
    """Each variable's natural unit, or zero where there is no telling."""
    steps, space, ranges = None, at.space, at.problem.scaling.ranges(at.x)
    if space.size > _MANY:
        natural = _by_diagonal(at, derivative, ranges, at_start=at_start)
    else:
        if not derivative.is_given:
            steps = derivative.assemble(central=False)
        natural = _by_entries(at, derivative, ranges, at_start=at_start)
    return _within(_known(natural), at.problem.box), steps


def _by_entries(
    at: Conditions, derivative: Derivative, ranges: Vector, *, at_start: bool
) -> Vector:
    space, box = at.space, at.box
    free = space.whole(~(box.binding(at.x, at.slope) & (at.slope != 0)) & (box.lower < box.upper))
    matrix = np.abs(whole_matrix(derivative.matrix)) * free * free[:, None]
    matrix, ranges = np.nan_to_num(matrix, posinf=0.0), space.whole(ranges) * free
    terms = space.whole(np.abs(at.slope)) + matrix @ space.whole(np.abs(at.x))
    # How large each variable must be to equal the terms of some equation.
    relevant = np.where(matrix != 0, terms[:, None] / matrix, math.inf).min(axis=0)
    units = np.where((relevant > _INFORMATIVE * ranges) & (relevant < math.inf), relevant, ranges)
    diagonal = matrix.diagonal()
    if at.system.minimizes and (known := (diagonal > 0) & (units > 0)).any():
        roots, sizes = np.sqrt(diagonal[known]), units[known]
        if not at_start:
            units = np.minimum(np.median(roots * sizes) / diagonal**0.5, _INFORMATIVE * units)
        elif np.log(roots * sizes).var() > np.log(roots).var():
            units[known] = sizes.max()  # The curvature is more even in the present units.
    return space.part(units)


def _by_diagonal(
    at: Conditions, derivative: Derivative, ranges: Vector, *, at_start: bool
) -> Vector:
    """The units in which the diagonal is even; from probes, by Ruiz's iteration."""
    space, magnitude = at.space, np.abs(at.x)
    units = space.zeros() + max(space.max(ranges), 0.0)
    if not at.system.minimizes:
        return np.where(magnitude > units / _LARGEST, units, 0.0) if at_start else units
    if derivative.matrix.has_entries:
        units = derivative.diagonal**-0.5
    elif space.any(units > 0):
        units = np.where(magnitude > 0, magnitude, units) if at_start else units
        for _ in range(_BALANCING_ROUNDS):
            response = np.maximum(*(np.abs(derivative.response(units, k)[1]) for k in (3, 4)))
            factors = np.nan_to_num((units * response) ** -0.5, nan=0.0, posinf=0.0)
            if not space.any(known := factors > 0):
                break
            factors = np.where(known, factors / space.min(factors[known]), 1.0)
            units = units * factors / space.max(factors) ** 0.5
            if space.max(factors) < _BALANCED:
                break
    units = _known(units)
    spans = ranges / np.where(units > 0, units, math.inf)
    return units * (space.max(spans) or 1 / (space.min(units[units > 0]) or 1.0))


def _known(sizes: Vector) -> Vector:
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _digits(derivative: Derivative) -> int:
    return _COARSE if derivative.space.size > _MANY and derivative.matrix.is_sparse else 1


def _rounded(space: Space, natural: Vector, digits: int) -> Vector | None:
    """Powers of two that are a multiple of `digits` apart; the typical one where none is known."""
    exponents = np.log2(natural[known := natural > 0])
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


def _evens_out(at: Conditions, natural: Vector) -> bool:
    """Whether the start is about as even in the `natural` units as in the user's, or more so."""
    space, given = at.space, (at.x != 0) & (natural > 0)
    sizes = np.abs(at.x[given])
    is_even = _variance(space, sizes / natural[given]) <= _variance(space, sizes) + _UNEVEN / 10
    return space.any(given) and is_even


def _variance(space: Space, sizes: Vector) -> float:
    logarithms = np.log10(sizes)
    count, total, squares = space.sum_each(
        (sizes.size, logarithms.sum(), logarithms.dot(logarithms))
    )
    return float(squares / count - (total / count) ** 2) if count else 0.0
