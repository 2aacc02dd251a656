"""TRON: Newton's method in a trust region, with bounds.

Lin and Moré, "Newton's method for large bound-constrained optimization problems" (1999).
Projected gradient steps on a quadratic model choose a face and guarantee convergence; conjugate
gradients on that face make it fast. A step that disappoints is not thrown away: it is corrected
or, as in Nocedal and Yuan (1998), searched back along.
"""

from tao_bound.tron.method import Tron

__all__ = ["Tron"]
