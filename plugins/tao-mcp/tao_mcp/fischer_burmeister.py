"""The Fischer-Burmeister function, and the equations Φ(x) = 0 that it makes of an MCP.

φ(a, b) = √(a² + b²) - a - b vanishes exactly where a >= 0, b >= 0 and ab = 0. Its limit for
a -> inf is -b, so the one formula Φ = φ(x - l, φ(u - x, -F)) covers missing bounds as well.
Only a fixed variable needs its own: Φ = l - x.
"""

import math
from collections.abc import Callable

import numpy as np

from taofw.plugin import Box, Vector


def phi(a: Vector, b: Vector) -> Vector:
    """φ(a, b) to a few ulps, for a finite `b` and an `a` that may be +inf."""
    low, high = np.minimum(a, b), np.maximum(a, b)
    unit_low, unit_high = _unit(low, np.abs(high))
    # The root less |high|, written as low² / (root + |high|), does not cancel.
    excess = low * unit_low / (1 + unit_high)
    value: Vector = excess - low - 2 * np.minimum(high, 0.0)
    return value


def residual(box: Box, x: Vector, F: Vector) -> Vector:
    """Φ(x)."""
    inner = phi(box.upper - x, -F) if box.has_upper else F
    outer = phi(x - box.lower, inner) if box.has_lower else -inner
    if box.has_lower and box.has_upper:
        return np.where(box.lower == box.upper, box.lower - x, outer)
    return outer


def weights(
    box: Box, x: Vector, F: Vector, jacobian: Callable[[Vector], Vector]
) -> tuple[Vector, Vector]:
    """p, q >= 0 such that -(diag(p) + diag(q) F') is in the B-subdifferential of Φ at x.

    Φ has a kink where a variable is on a bound and its F is zero. There the matrix is the limit
    of Φ' along a ray that takes all those variables into the box, on which Φ is smooth.
    """
    above, below, fixed = x - box.lower, box.upper - x, box.lower == box.upper
    kinked = (F == 0) & ((above == 0) | (below == 0)) & ~fixed
    if box.space.any(kinked):
        ray = np.where(above == 0, 1.0, -1.0) * kinked
        F = np.where(kinked, jacobian(ray), F)
        above = np.where(kinked, np.where(ray > 0, 1.0, math.inf), above)
        below = np.where(kinked, np.where(ray < 0, 1.0, math.inf), below)
    p, q = np.zeros_like(x), np.ones_like(x)
    if box.has_upper:
        p, q = _falls(below, -F)
        F = phi(below, -F)
    if box.has_lower:
        by_gap, by_inner = _falls(above, F)
        p, q = by_gap + by_inner * p, by_inner * q
    p[fixed], q[fixed] = 1.0, 0.0
    return p, q


def _falls(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """-∂φ/∂a and -∂φ/∂b, which are 1 - a/root and 1 - b/root, without cancellation."""
    a, b = _unit(a, b)

    def one_less(u: Vector, v: Vector) -> Vector:
        value: Vector = v * v / (1 + np.abs(u)) - 2 * np.minimum(u, 0.0)
        return value

    return one_less(a, b), one_less(b, a)


def _unit(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """(a, b) over its length, with no square that could overflow; finite also at zero."""
    size = np.maximum(np.abs(a), np.abs(b))
    # fmin turns the NaN of inf/inf and 0/0 into 1.
    x, y = np.fmin(a / size, 1.0), np.fmin(b / size, 1.0)
    reciprocal = 1 / np.sqrt(x * x + y * y)
    return x * reciprocal, y * reciprocal
