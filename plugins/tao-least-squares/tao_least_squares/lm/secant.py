"""The part of the Hessian that Gauss and Newton leave out, Σ rᵢ ∇²rᵢ, by secant updates.

Without it, convergence is linear where the residuals stay large (Dennis, Gay and Welsch 1981).
"""

import numpy as np

from taofw.plugin import Vector

_SAFE_ANGLE = 1e-8  # The update divides by the curvature along the step.


def updated(matrix: Vector, step: Vector, bend: Vector, change: Vector) -> Vector:
    """`bend` is (J₊ - J)ᵀ r₊, and `change` that of the gradient. All vectors are whole."""
    curvature, expected = step @ change, step @ matrix @ step
    if not curvature > _SAFE_ANGLE * np.abs(step * change).sum():
        return matrix
    # The matrix shrinks with the residuals, which an update alone would be slow to follow.
    matrix = matrix * min(1.0, float(abs(step @ bend / expected))) if expected else matrix
    miss, pull = bend - matrix @ step, change / curvature
    cross = np.outer(miss, pull)
    result: Vector = matrix + cross + cross.T - (miss @ step) * np.outer(pull, pull)
    return result if np.isfinite(result).all() else np.zeros_like(matrix)
