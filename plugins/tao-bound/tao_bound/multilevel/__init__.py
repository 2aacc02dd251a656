"""A multilevel method for convex quadratics with bounds, at a cost in proportion to their size.

GPCG visits more faces the finer a mesh is. This method builds an algebraic hierarchy from the
matrix alone, finds the free boundary by nested iteration, and finishes by truncated Newton
multigrid. A step is taken only if it lowers the objective. Where the matrix has no
hierarchy, or one whose cycles do not repay their cost, the steps are those of GPCG.
"""

from tao_bound.multilevel.method import Multilevel

__all__ = ["Multilevel"]
