"""GPCG's two phases for a dense matrix, where a product with all of it is the expense to avoid.

A coordinate step reads one row, and only if its variable moves. So a sweep over the variables
that are not held costs less than a gradient projection, and it finds the face far sooner. The
Newton steps that follow work on the block of that face alone.
"""

import numpy as np
from scipy.linalg.blas import daxpy

from tao_bound.convexity import Curvature
from tao_bound.face_solver import FaceSolver
from tao_bound.projected_search import ProjectedSearch
from taofw.plugin import KSP, Box, Goal, Point, QuadraticProblem, Stop, Vector

_MOST_FACES = 8  # After these, the variables that were held have to be looked at again.


def sweep_coordinates(problem: QuadraticProblem, point: Point, most: int) -> None:
    """Minimize over each variable in turn, until the face repeats; `point.fun` is not renewed."""
    rows, box, x, gradient = problem.matrix.dense, problem.box, point.x, point.gradient
    assert rows is not None
    rows = rows.T if rows.flags.f_contiguous else rows
    diagonal = rows.diagonal()
    face = box.inside(x)
    for _ in range(most):
        movable = np.flatnonzero(~box.binding(x, gradient) & (diagonal > 0))
        columns = (part[movable].tolist() for part in (x, box.lower, box.upper, diagonal))
        for i, old, lower, upper, curvature in zip(movable.tolist(), *columns, strict=True):
            new = old - gradient.item(i) / curvature
            new = lower if new < lower else upper if new > upper else new
            if new != old:
                x[i] = new
                daxpy(rows[i], gradient, x.size, new - old)
        problem.counters.counts["coordinate sweeps"] += 1
        before, face = face, box.inside(x)
        if problem.space.all(face == before):
            break


def minimize_on_block(
    problem: QuadraticProblem, point: Point, ksp: KSP, goal: Goal, sufficient: float
) -> None:
    """Minimize on the face of `point`, and on the smaller ones that the searches end on."""
    box, free = problem.box, problem.box.inside(point.x)
    if not problem.space.any(free):
        return
    matrix = problem.matrix if problem.space.all(free) else problem.matrix.restrict(free).operator
    space, x = matrix.space, point.x[free]
    room = Box(space, box.lower[free] - x, box.upper[free] - x)
    block = QuadraticProblem(space, problem.counters)
    block.pose(matrix, point.gradient[free], room)
    search, solver = ProjectedSearch(block, sufficient, Curvature(block)), FaceSolver(matrix, ksp)
    step, face = Point(space.zeros(), block.linear.copy(), 0.0, True), np.ones(x.size, dtype=bool)
    for _ in range(_MOST_FACES):
        problem.counters.counts["faces"] += 1
        try:
            search.follow(step, solver.solve_on(face, -step.gradient, goal))
        except Stop:
            break  # The block's linear term has rounding, so only GPCG's own steps may judge.
        before, face = face, room.inside(step.x)
        if space.all(face == before) or not space.any(face):
            break
    point.x[free] = _moved(x, step.x, room, Box(space, box.lower[free], box.upper[free]))


def _moved(x: Vector, step: Vector, room: Box, box: Box) -> Vector:
    """x + step, exactly on the bounds that the step reaches."""
    reached = [step <= room.lower, step >= room.upper]
    return np.select(reached, [box.lower, box.upper], box.project(x + step))
