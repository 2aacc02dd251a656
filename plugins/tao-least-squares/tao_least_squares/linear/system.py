"""The damped problem min ‖b + A (held + p)‖² + λ ‖D p‖² over the free variables."""

import abc

from tao_least_squares.linear.model import LinearModel
from taofw.plugin import Mask, Vector


class System(abc.ABC):
    """`scale` is D. `held` is a move that is already decided, and λ is called the damping."""

    is_cheap = True
    """Whether another damping costs next to nothing."""
    is_solved = True
    """Whether every `step` so far has reached its accuracy."""

    def __init__(self, model: LinearModel, scale: Vector, free: Mask, held: Vector | None) -> None:
        self.model, self.space, self.scale = model, model.space, scale
        self.free = free & (model.norms > 0)
        self.gradient = model.gradient
        if held is not None:
            self.gradient = model.gradient + model.multiply_transposed(model.multiply(held))
        self.gradient = self.gradient * self.free

    def add_curvature(self, matrix: Vector) -> bool:
        """Add a whole symmetric matrix to AᵀA, if that is possible."""
        return False

    @abc.abstractmethod
    def step(self, damping: float) -> Vector:
        """The minimizer p; the shortest, if there are many."""

    @abc.abstractmethod
    def solve(self, rhs: Vector, damping: float) -> Vector:
        """(AᵀA + λ D²)⁻¹ rhs, to a digit or two."""
