"""One iteration of truncated nonsmooth Newton multigrid, on any level of a hierarchy.

Gräser and Kornhuber, "Multigrid methods for obstacle problems" (2009). Projected Gauss-Seidel
settles which variables are free, a linear multigrid solve moves those, and a projected search
makes the move feasible. Here the linear solve is a few steps of preconditioned CG.
"""

import attrs
import numpy as np

from tao_bound.projected_search import ProjectedSearch
from taofw.plugin import (
    KSP,
    Goal,
    Hierarchy,
    Mask,
    MatrixFree,
    Operator,
    Point,
    Preconditioner,
    Solution,
    Vector,
)


class _Face(MatrixFree):
    """A level's matrix on the `free` variables, once a `Cycle` has been prepared for it."""

    def __init__(self, level: Hierarchy, free: Mask) -> None:
        super().__init__(level.space, level.multiply_on_face)
        self.level, self.free = level, free


class Cycle(Preconditioner):
    """A V-cycle on the hierarchy, truncated to the face."""

    costly = True

    def prepare(self, operator: Operator) -> None:
        assert isinstance(operator, _Face)
        self._level = operator.level
        self._level.truncate(operator.free)

    def apply(self, residual: Vector) -> Vector:
        return self._level.cycle(residual)


@attrs.frozen
class TruncatedNewton:
    """The iteration for the problem of `search`, whose matrix is that of `level`."""

    level: Hierarchy
    search: ProjectedSearch
    cg: KSP
    """Preconditioned by a `Cycle`."""

    def relax(self, point: Point) -> tuple[Mask, Vector]:
        """Sweep over the variables; returns the free ones, and the residual of their system.

        `point.fun` is out of date until `follow`.
        """
        box = self.search.problem.box
        self.level.relax(point.x, point.gradient, box.lower, box.upper)
        face = box.inside(point.x)
        residual = point.gradient * face
        return face, np.negative(residual, out=residual)

    def solve_on(self, face: Mask, rhs: Vector, goal: Goal, *, counted: bool = True) -> Solution:
        """Solve the system of the variables in `face`, outside which `rhs` is zero."""
        self.cg.prepare(_Face(self.level, face))
        return self.cg.solve(rhs, goal, counted=counted)

    def follow(self, point: Point, solution: Solution) -> None:
        """Move `point` along the projected Newton step, if that helps, and evaluate it."""
        if not self.search.follow(point, solution):
            self.search.problem.evaluate(point)
