"""The noise in a function, from its values along a short line, after Moré and Wild (2011).

Fourth differences cancel the smooth part and leave the noise. Their median ignores a kink on the
line. Noise is the same on a shorter line, whereas a narrow but smooth feature fades.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taofw._linalg.space import Mask, Vector
from taofw._problem.box import Box
from taofw._problem.precision import shortest_step

# Uneven, so that an oscillation seldom looks smooth by aliasing. In hundredths of the line.
_PLACES = np.array([7.0, 19, 26, 37, 43, 56, 62, 74, 83, 89, 100])
_FIRST_LENGTH = 1e-4  # About ε^(1/4), where the smooth part of a fourth difference is rounding.
_LONGEST = 0.03  # Here that part is still below the rounding of float32.
_FACTOR = 30.0  # Between lines: the smooth part changes a millionfold.
_MOST_LINES = 12  # They span the 1e-12 by which units may be off, and more.
_CREDIBLE = 1e-3  # A scatter above this share of the values is more likely a feature.
_CLEARLY = 10.0  # Two estimates of the same noise rarely differ by this factor.


def _difference_weights() -> Vector:
    """Rows of divided differences, of length 1, so that each has the deviation of the noise."""
    weights = np.eye(_PLACES.size)
    for order in range(1, 5):
        weights = np.diff(weights, axis=0) / (_PLACES[order:] - _PLACES[:-order])[:, None]
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


_WEIGHTS = 1.48 * _difference_weights()  # A normal deviation is 1.48 times the median size.


class _Line(NamedTuple):
    """What one line shows of each value."""

    noise: Vector
    beyond_rounding: Mask
    perhaps_beyond: Mask
    """If the values follow the variable that is rounded least."""
    varies: Mask
    extent: Vector
    """The range of the values."""


def measure_noise(
    values: Callable[[Vector], Vector | float],
    x: Vector,
    box: Box,
    sizes: Vector,
    epsilon: float,
    level: float = math.inf,
) -> tuple[Vector, Mask]:
    """The deviation of each of `values(x)`, and where that is more than rounding explains.

    `values` gives a number or this rank's entries, of a type with the spacing `epsilon`. `sizes`
    are those of the variables. If given the `level` of the values at x, the line is made so short
    that they stay near it: larger values have larger errors.
    """
    space, upwards = box.space, box.upper - x >= x - box.lower
    room, draw = np.where(upwards, box.upper - x, x - box.lower), space.noise(7)
    is_two_sided = np.minimum(box.upper - x, x - box.lower) > sizes
    side = np.where(is_two_sided, np.sign(draw), np.where(upwards, 1.0, -1.0))
    shortest, longest = shortest_step(x, epsilon), np.minimum(room, _LONGEST * np.maximum(sizes, 1))

    def line(length: float) -> _Line:
        reach = np.minimum(np.maximum(length * sizes, shortest), longest)
        move = side * reach * (1 + np.abs(draw)) / 2
        # Points on the grid of floating-point numbers lie exactly on the line.
        spacing = np.spacing(np.abs(x) + np.abs(move))
        hundredth = np.trunc(move / 100 / spacing) * spacing
        table = np.array([np.atleast_1d(values(box.project(x + t * hundredth))) for t in _PLACES])
        noise = np.median(np.abs(_WEIGHTS @ (table - table[0])), axis=0)
        varies = np.count_nonzero(np.diff(table, axis=0), axis=0) > _PLACES.size / 2
        # Rounding x changes a value as a move of ε |x| would.
        levers = np.abs(x[reach > 0]) / reach[reach > 0]
        extent = np.nan_to_num(np.ptp(table, axis=0), nan=math.inf, posinf=math.inf)
        noise[extent == math.inf] = math.inf

        def exceeds(lever: float) -> Mask:
            rounding = epsilon * (np.abs(table).max(axis=0) + lever * extent)
            return np.asarray(~(noise < _CLEARLY * rounding) & (noise > 0))

        return _Line(noise, exceeds(space.max(levers)), exceeds(space.min(levers)), varies, extent)

    length = _FIRST_LENGTH
    found = line(length)
    # Values that move in jumps show those only on a line that is long enough.
    while not space.any(found.varies) and space.any(length * sizes < longest):
        length *= _FACTOR
        found = line(length)
    noise, beyond, _, _, extent = found
    suspect = (beyond | (extent > level)) & (length == _FIRST_LENGTH)
    for _ in range(_MOST_LINES):
        if not (space.any(suspect) and space.any(length * sizes > shortest)):
            break
        # Near a minimum, the range of the values falls with the square of the length.
        excess = math.sqrt(max(space.max(extent[suspect] / level), 0.0)) if level else math.inf
        length /= min(max(_FACTOR, np.nan_to_num(excess)), _FACTOR**3)
        finer = line(length)
        fades = (_CLEARLY * finer.noise < noise) | (noise == math.inf) | (noise > _CREDIBLE * level)
        # What is smooth stays so, unless the last line only fell in step with an oscillation.
        returns = (_CLEARLY * noise < finer.noise) & (finer.noise < _CREDIBLE * level)
        suspect &= finer.varies & (fades | returns)
        noise, extent = np.where(suspect, (finer.noise, finer.extent), (noise, extent))
        beyond = np.where(suspect, finer.beyond_rounding, beyond)
        suspect &= fades & (finer.perhaps_beyond | (extent > level))
    finite = np.isfinite(noise)
    return np.where(finite, noise, 0.0), beyond & finite
