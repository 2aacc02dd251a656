"""The Nelder-Mead method: the simplex, and the Newton step that ends a solve."""

from tao_unconstrained.nm.simplex import NelderMead

__all__ = ["NelderMead"]
