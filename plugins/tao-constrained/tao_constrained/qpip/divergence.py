"""Signs that a program has no solution: its steps then tend to a certificate (Banjac et al. 2019).

They are cheap and only normwise, in the method's units. They prove nothing.
"""

import numpy as np

from tao_constrained.qpip.program import Program
from taofw.plugin import Vector

_REMOTE = 1e8  # A solution this many times larger than the iterate is hard to reach.
_SLIGHT = 1e-7  # Of a step: what the regularization leaves in the entries that should be zero.
_ROUNDING = 1e-10  # Of the linear term: a slope that may be none.


def suggests_conflict(program: Program, y: Vector, size: float) -> bool:
    """Whether the weights `y` rule out all points that are not far larger than `size`."""
    n, remote = program.n, _REMOTE * size
    y = y * (np.abs(np.where(y > 0, program.upper[n:], program.lower[n:])) < remote)
    y *= np.abs(y) > program.space.max(np.abs(y)) / _REMOTE
    weights = np.concatenate((-program.jacobian.multiply_transposed(y), y))
    limits = np.clip(np.where(weights > 0, program.upper, program.lower), -remote, remote)
    total, terms = program.space.dots((weights, limits), (np.abs(y), np.abs(limits[n:]) + size))
    return total < -_SLIGHT * terms


def suggests_ray(program: Program, step: Vector, precision: float) -> bool:
    """Whether f falls along `step`, with next to no curvature and no limit in the way."""
    space, n, slight = program.space, program.n, max(_SLIGHT, 1e4 * precision)
    ray = step * np.isinf(np.where(step > 0, program.upper[:n], program.lower[:n]))
    length, steepest = (space.max(np.abs(v)) for v in (step, program.linear))
    if not space.dot(program.linear, ray) < -max(_ROUNDING, precision) * steepest * length:
        return False
    rates = program.jacobian.multiply(ray)
    rates *= np.isfinite(np.where(rates > 0, program.upper[n:], program.lower[n:]))
    images = np.concatenate((rates, program.hessian.multiply(ray)))
    return space.max(np.abs(images)) <= slight * space.max(np.abs(ray))
