"""Whether the user's Jacobian predicts the residuals near an answer, along one random line."""

import math

import numpy as np

from tao_least_squares.residuals import SIGNIFICANT, Residuals
from taofw.plugin import Mask, Point, Vector

_AGREEMENT = 1e-3  # Looser than any difference quotient, tighter than any slip in a formula.
_FIRST_EFFECT = 1e-6  # Of the residuals' norm; curvature is then far below the agreement.
_OTHER_EFFECTS = (1e-2, 1e2, 1e4)  # For a sharp bend, and for noise that nobody has measured.
_LONGEST = 0.01  # Of a variable's extent.


def jacobian_error(problem: Residuals, point: Point, variables: Mask) -> float:
    """By what share the residuals' change differs from the Jacobian's; 0 if it does not."""
    space, box, x, memory = problem.space, problem.box, point.x, problem.memory
    norm, residual = problem.user.range.space.norm, problem.residual(point)
    noise, size = norm(problem.noise(point)), norm(residual)
    shares = (0.75 + 0.25 * space.noise(3)) * np.sign(space.noise(4)) * variables
    shares = np.where(x >= box.upper, -np.abs(shares), shares)
    shares = np.where(x <= box.lower, np.abs(shares), shares)
    extents = np.where(memory.extents > 0, memory.extents, math.inf)

    def unexplained(move: Vector) -> tuple[Vector, float]:
        near = box.project(x + move)
        change = problem.user.residual(near) - residual
        expected = problem.jacobian(point).multiply(near - x)
        return change - expected, max(norm(change), norm(expected))

    # An error δ moves the minimum's cost by δ² size² / 2, and matters only if noise lets it show.
    matters = max(_AGREEMENT, math.sqrt(noise / size))
    first, least = max(_FIRST_EFFECT * size, 2 * SIGNIFICANT * noise / matters), math.inf
    for effect in (first, *(first * f for f in _OTHER_EFFECTS if f < 1 or first * f < size)):
        if effect < 2 * SIGNIFICANT * noise:
            continue
        # A column of zeros may be the very error, so its variable moves too.
        move = np.where(memory.norms > 0, effect / memory.norms, extents * effect / size)
        move = np.minimum(move, _LONGEST * extents)
        move = shares * np.where(np.isfinite(move), move, 0.0)
        error, scale = unexplained(move)
        # Where a column has vanished, curvature is all that there is to see.
        allowed = _AGREEMENT * max(scale, 0.1 * effect) + SIGNIFICANT * noise
        if norm(error) <= allowed:
            return 0.0
        error = 4 * unexplained(move / 2)[0] - error  # Richardson's way to cancel the curvature.
        if norm(error) <= allowed:
            return 0.0
        least = min(least, norm(error) / scale) if 0 < scale < math.inf else least
    return least if least < math.inf else 0.0
