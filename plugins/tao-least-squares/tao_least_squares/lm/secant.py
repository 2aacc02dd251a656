"""The part of the Hessian that Gauss and Newton leave out, Σ rᵢ ∇²rᵢ, by secant updates.

Without it, convergence is linear where the residuals stay large (Dennis, Gay and Welsch 1981).
"""

import attrs
import numpy as np

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.system import System
from taofw.plugin import Vector

_MOST_VARIABLES = 200  # The term is a dense matrix.
_SAFE_ANGLE = 1e-8  # The update divides by the curvature along the step.
_MUCH_BETTER = 0.5  # The share of the plain model's error that may remain.
_SLOW = 0.2  # A smaller fall of the cost means large residuals (Fletcher and Xu 1987).


@attrs.define(eq=False)
class Secant:
    matrix: Vector | None = None
    """Whole on every rank."""
    is_used: bool = False

    def add_to(self, system: System, *, is_whole_step: bool) -> None:
        """Or give the term up for this step, if the system cannot take it."""
        if self.is_used and self.matrix is not None:
            self.is_used = is_whole_step and system.add_curvature(self.matrix)

    def fall(self, model: LinearModel, move: Vector) -> float:
        """What the model in use predicts."""
        return model.fall(move) - (self._rise(model, move) if self.is_used else 0.0)

    def judge(self, model: LinearModel, move: Vector, fall: float, cost: float) -> None:
        """Use the term next if it would have predicted this fall much better."""
        if self.matrix is not None:
            miss = model.fall(move) - fall
            better = abs(miss - self._rise(model, move)) < _MUCH_BETTER * abs(miss)
            self.is_used = better and fall < _SLOW * cost

    def update(self, old: LinearModel, new: LinearModel, move: Vector) -> None:
        if not old.is_dense or old.space.size > _MOST_VARIABLES:
            return
        bend = new.gradient - old.jacobian.multiply_transposed(new.root * new.b)  # (J₊ - J)ᵀ r₊
        step, bend, change = (old.space.whole(v) for v in (move, bend, new.gradient - old.gradient))
        matrix = np.zeros((step.size,) * 2) if self.matrix is None else self.matrix
        curvature, expected = step @ change, step @ matrix @ step
        if curvature > _SAFE_ANGLE * np.abs(step * change).sum():
            # The matrix shrinks with the residuals, which an update alone would be slow to follow.
            matrix = matrix * min(1.0, float(abs(step @ bend / expected))) if expected else matrix
            miss, pull = bend - matrix @ step, change / curvature
            cross = np.outer(miss, pull)
            matrix = matrix + cross + cross.T - (miss @ step) * np.outer(pull, pull)
        self.matrix = matrix if np.isfinite(matrix).all() else None

    def _rise(self, model: LinearModel, move: Vector) -> float:
        move = model.space.whole(move)
        return 0.0 if self.matrix is None else 0.5 * float(move @ self.matrix @ move)
