"""The augmented Lagrangian method, over any method for bounds."""

from tao_constrained.almm.method import Almm

__all__ = ["Almm"]
