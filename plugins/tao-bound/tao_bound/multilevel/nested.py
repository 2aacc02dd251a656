"""Nested iteration: find the free boundary on coarse levels, where moving it is cheap.

An iteration on one level moves the free boundary by about one layer of variables. So the
correction to x is first sought in the coarsest space, and each answer, interpolated, starts
the next finer level within a layer or two of its own. A level's problem has the Galerkin matrix
and gradient, and the distances to the bounds as sampled at its variables. That only resembles
the fine box, so the result is a proposal for the caller to judge.
"""

import attrs

from tao_bound.convexity import Curvature
from tao_bound.multilevel.newton import TruncatedNewton
from tao_bound.projected_search import ProjectedSearch
from taofw.plugin import KSP, Box, Goal, Hierarchy, Point, QuadraticProblem, Stop, Vector

_GOAL = Goal(rtol=0.1, max_iterations=10)  # Interpolation leaves a larger error than this.
_ENOUGH = 0.15  # A little above that rtol, which a step on the right face would reach.
_MOST_ITERATIONS = 6  # Each moves the free boundary a layer, and it starts within one or two.
# The first level with this share of the variables is cheap, yet fine enough to judge a start.
_TELLING_SHARE = 0.02


@attrs.frozen
class NestedIteration:
    """The coarse problems of `problem`, whose matrix is that of `finest`."""

    problem: QuadraticProblem
    finest: Hierarchy
    cg: KSP
    sufficient: float

    def correction(self, point: Point) -> Vector | None:
        """A move from `point`; None if its free boundary is about right, or if none is found."""
        self.finest.truncate(None)
        box = self.problem.box
        try:
            return self._from_below(self.finest, point.gradient, box, point.x)
        except Stop:
            # A coarse problem can lack the bounds that keep the fine one bounded. Whatever is
            # wrong with the fine one, the fine level will find.
            return None

    def _from_below(
        self, level: Hierarchy, gradient: Vector, box: Box, x: Vector | float
    ) -> Vector | None:
        """The best move from `x` that the levels below `level` find."""
        coarser = level.coarser
        if coarser is None:
            return level.space.zeros()
        room = Box(coarser.space, level.sample(box.lower - x), level.sample(box.upper - x))
        problem = QuadraticProblem(coarser.space, self.problem.counters)
        problem.pose(coarser, level.accumulate(gradient), room)
        start = self._from_below(coarser, problem.linear, room, 0.0)
        if start is None:
            return None
        problem.start_at(start)
        answer = self._solve(coarser, problem)
        below = coarser.coarser.space.size if coarser.coarser else 0
        telling = below < _TELLING_SHARE * self.finest.space.size <= coarser.space.size
        if telling and _keeps_face(problem, answer):
            return None
        return level.interpolate(answer)

    def _solve(self, level: Hierarchy, problem: QuadraticProblem) -> Vector:
        """Iterate until a step on a face gains about as much as if that were the right one."""
        search = ProjectedSearch(problem, self.sufficient, Curvature(problem))
        newton = TruncatedNewton(level, search, self.cg)
        point, space, box = problem.start, problem.space, problem.box
        for _ in range(_MOST_ITERATIONS):
            face, residual = newton.relax(point)
            newton.follow(point, newton.solve_on(face, residual, _GOAL, counted=False))
            problem.counters.counts["coarse iterations"] += 1
            left = space.norm(box.projected_gradient(point.x, point.gradient))
            if left <= _ENOUGH * space.norm(residual):
                break
        return point.x


def _keeps_face(problem: QuadraticProblem, move: Vector) -> bool:
    """Whether `move` shifts the free boundary by less than half a layer."""
    box, space = problem.box, problem.space
    free, was_free = box.inside(move), box.inside(space.zeros())
    rim = ~free & (problem.matrix.multiply(free.astype(float)) != 0) & (box.lower < box.upper)
    return space.count(free != was_free) <= 0.5 * space.count(rim)
