"""The phase in which GPCG and TRON choose a face (Moré and Toraldo 1991)."""

from collections.abc import Callable

from taofw.plugin import Point, Problem


def project_gradient(
    problem: Problem, point: Point, descend: Callable[[Point], float], most: int, share: float
) -> float:
    """Repeat `descend`, which returns its decrease, until the face repeats or it stops paying.

    A step pays if it gains more than `share` of the best gain. Returns the total decrease.
    """
    total, best, face = 0.0, 0.0, problem.box.inside(point.x)
    for _ in range(most):
        decrease = descend(point)
        problem.counters.counts["gradient projections"] += 1
        total, best = total + decrease, max(best, decrease)
        before, face = face, problem.box.inside(point.x)
        if decrease <= share * best or problem.space.all(face == before):
            break
    return total
