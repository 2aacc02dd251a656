"""Whether what is left of Φ is only the rounding in F, in whatever precision F is computed."""

import math

import numpy as np

from tao_mcp.equations import Linearization
from tao_mcp.jacobian import GAIN
from taofw.plugin import Point, Problem

_SPACING = 1e-6  # Of x: ten steps of single precision, and its cube is lost in double.
_THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0]) / math.sqrt(20)  # Keeps a standard deviation.
_DEVIATIONS = 10.0  # One sample of the noise may well be a tenth of the usual.


def is_noise(problem: Problem, model: Linearization) -> bool:
    """By a difference that smooth terms drop out of (Moré and Wild 2011); four evaluations."""
    space, box, origin = problem.space, problem.box, model.point
    residual = space.norm(model.residual)
    if residual > _DEVIATIONS * _SPACING * GAIN * space.norm(origin.x):
        return False
    above, below = origin.x - box.lower, box.upper - origin.x
    size = _SPACING * np.abs(origin.x) * (1 + space.noise() / 2)
    move = np.where(above > below, -1.0, 1.0) * np.minimum(size, np.maximum(above, below) / 8)
    difference, near = space.zeros(), Point.empty(space)
    # The points keep clear of x, since F may have a kink at its root.
    for multiple, weight in enumerate(_THIRD_DIFFERENCE, start=4):
        near.x = origin.x + multiple * move
        problem.evaluate(near)
        difference += weight * (near.gradient - origin.gradient)
    return residual <= _DEVIATIONS * space.norm(model.row_scale * difference) < math.inf
