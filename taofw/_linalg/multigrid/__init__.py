"""Algebraic multigrid for symmetric matrices. numba and PETSc are imported when they are needed."""

from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask

__all__ = ["Hierarchy", "distributed_hierarchy", "serial_hierarchy"]


def serial_hierarchy(operator: Operator, fixed: Mask | None = None) -> Hierarchy:
    """The hierarchy of a matrix on one process."""
    from taofw._linalg.multigrid.classical import classical_hierarchy

    return classical_hierarchy(operator, fixed)


def distributed_hierarchy(operator: Operator, fixed: Mask | None = None) -> Hierarchy:
    """The hierarchy of a PETSc matrix: each rank's interior is coarsened, then GAMG takes over."""
    from taofw._linalg.multigrid.classical import classical_levels
    from taofw._linalg.multigrid.gamg import add_gamg_levels

    levels = classical_levels(operator, fixed)
    if levels.at_seam:
        add_gamg_levels(levels.finest, levels.last, levels.fields)
    return levels.finest
