"""Each residual's noise, from high differences along a line (Moré and Wild 2011).

Noise is what two spacings agree on while the residuals still follow a clear trend. Curvature, a
kink and a cliff all grow with the spacing.
"""

import math

import numpy as np

from tao_least_squares.residuals import Residuals
from taofw.plugin import Point, Vector

_POINTS, _ORDER = 7, 4
_AMPLIFICATION = math.comb(2 * _ORDER, _ORDER)  # Of the variance, by differences of that order.
_WIDENING = 16.0
_AGREEMENT = 4.0  # Moré and Wild's factor between estimates; a kink would give the widening.
_ALTERNATION = -0.2  # Successive differences of noise give about -0.5; of a smooth curve, over 0.
_CLEAR_TREND = 20.0  # Times the noise.
_NEAREST, _FARTHEST = 1e-9, 1e4  # The spacings' effects, relative to the residuals.
_LONGEST = 0.03  # Of a variable's extent, so that the line stays within a quarter of it.


def measure_noise(problem: Residuals, point: Point) -> Vector | None:
    """None if there is no more than rounding in double precision, or none that can be told."""
    space, box, memory, x = problem.space, problem.box, problem.memory, point.x
    norm = problem.user.range.space.norm
    rounding, size = norm(problem.rounding(point)), norm(problem.residual(point))
    above, below = box.upper - x, x - box.lower
    longest = np.where(memory.extents > 0, _LONGEST * memory.extents, math.inf)
    longest = np.minimum(longest, np.maximum(above, below) / _POINTS)
    shares = 0.75 + 0.25 * space.noise(1)
    signs = np.where(np.minimum(above, below) >= _POINTS * longest, space.noise(2), above - below)
    shares = np.copysign(shares, np.where(np.isnan(signs), space.noise(2), signs))
    unit = np.divide(1.0, memory.norms, out=space.zeros(), where=memory.norms > 0)
    effect, earlier = max(_NEAREST * size, 100 * rounding), None
    while 0 < effect <= _FARTHEST * size:
        spacing = shares * np.minimum(effect * unit, longest)
        line = (box.project(x + k * spacing) for k in range(1, _POINTS + 1))
        table = np.array([problem.user.residual(stop) for stop in line])
        high = np.diff(table, _ORDER, axis=0)
        noise = np.sqrt(np.mean(high**2, axis=0) / _AMPLIFICATION)
        level, trend = norm(noise), norm(table[-1] - table[0])
        if not math.isfinite(level):
            break
        correlation = space.sum(np.sum(high[1:] * high[:-1])) / (norm(high.ravel()) ** 2 or 1.0)
        is_rough = level > 2 * rounding and correlation < _ALTERNATION
        agrees = earlier is not None and level / _AGREEMENT <= norm(earlier) <= _AGREEMENT * level
        if is_rough and agrees and earlier is not None and _CLEAR_TREND * level <= trend:
            return np.asarray(np.sqrt((noise**2 + np.square(earlier)) / 2))
        if space.all((effect * unit >= longest) | (unit == 0)):
            break
        effect, earlier = effect * _WIDENING, noise if is_rough else None
    return None
