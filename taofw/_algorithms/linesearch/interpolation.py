"""The choice of the next trial step in section 4 of Moré and Thuente (1994)."""

import math

from taofw._algorithms.linesearch.path import Sample

SAFEGUARD = 0.66  # As in MINPACK-2's dcsrch.
_OVERSHOOT = _WIDE = 100.0  # Within two orders of magnitude, the paper's rules need few trials.


def next_step(best: Sample, latest: Sample, other: Sample | None, farthest: float) -> float:
    """Interpolate. `other` is the far end of the bracket; without one, go at most to `farthest`.

    The answer is NaN where the data allow no interpolation.
    """
    cubic, secant = _cubic(best, latest), _secant(best, latest)

    def distance(step: float) -> float:
        return abs(step - latest.step)

    if latest.rise > best.rise:
        quadratic = _quadratic(best, latest)
        closer = abs(cubic - best.step) < abs(quadratic - best.step)
        step = cubic if closer else (cubic + quadratic) / 2
        return min(step, _power(best, latest), key=lambda step: abs(step - best.step))
    if (latest.slope > 0) != (best.slope > 0):
        return max(secant, cubic, key=distance)
    end = farthest if other is None else other.step
    if abs(latest.slope) >= abs(best.slope):
        if other is None:
            return end
        return midpoint(latest.step, end) if end > _WIDE * latest.step else _cubic(latest, other)
    if not (cubic - latest.step) * (latest.step - best.step) > 0:
        cubic = end
    if other is None:
        return min(max(cubic, secant, key=distance), end)
    return min(cubic, secant, latest.step + SAFEGUARD * (end - latest.step), key=distance)


def midpoint(left: float, right: float) -> float:
    """The middle of a bracket; of one that spans orders of magnitude, the geometric one."""
    return math.sqrt(left) * math.sqrt(right) if right > _WIDE * left > 0 else (left + right) / 2


def _cubic(a: Sample, b: Sample) -> float:
    """The local minimizer of the cubic with both values and both slopes."""
    width = b.step - a.step
    theta = a.slope + b.slope - 3 * _ratio(b.rise - a.rise, width)
    scale = max(abs(theta), abs(a.slope), abs(b.slope)) or 1.0
    discriminant = (theta / scale) * (theta / scale) - (a.slope / scale) * (b.slope / scale)
    if not discriminant > 0:
        return math.nan
    gamma = math.copysign(scale * math.sqrt(discriminant), width)
    return a.step + width * _ratio(gamma - a.slope + theta, 2 * gamma - a.slope + b.slope)


def _quadratic(a: Sample, b: Sample) -> float:
    """The minimizer of the parabola with both values and the slope at `a`."""
    width = b.step - a.step
    return a.step + width * _ratio(a.slope, 2 * (a.slope - _ratio(b.rise - a.rise, width)))


def _power(a: Sample, b: Sample) -> float:
    """After a gross overshoot, the minimizer of a line plus a power; otherwise NaN.

    This is not in the paper. A cubic shortens a step on a quartic only threefold each time.
    """
    width = b.step - a.step
    fall, bend = -a.slope * width, (b.slope - a.slope) * width
    excess = b.rise - a.rise + fall
    if not 0 < _OVERSHOOT * fall < excess < bend / 3:
        return math.nan
    return a.step + width * math.pow(fall / bend, 1 / (bend / excess - 1))


def _secant(a: Sample, b: Sample) -> float:
    """The minimizer of the parabola with both slopes."""
    return a.step + (b.step - a.step) * _ratio(a.slope, a.slope - b.slope)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
