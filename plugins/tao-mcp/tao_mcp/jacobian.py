"""A finite Jacobian, with the sizes of its rows."""

import math
from collections.abc import Iterator

import numpy as np

from taofw import Reason
from taofw.plugin import Operator, Point, Problem, Stop, Vector

_INWARDS = 1e-8
_PROBES = 3


def finite_jacobian(problem: Problem, point: Point) -> tuple[Operator, Vector]:
    """F' and its row sizes; from just inside the box if, like that of √x, it is infinite."""
    for place in _at_or_near(problem, point):
        jacobian = problem.hessian(place)
        sizes = _row_sizes(jacobian)
        if problem.space.all(np.isfinite(sizes)):
            return jacobian, sizes
    raise Stop(
        Reason.DIVERGED_NAN,
        "the Jacobian is NaN or infinite: check its routine with -tao_test_jacobian",
    )


def _at_or_near(problem: Problem, point: Point) -> Iterator[Point]:
    yield point
    box, near = problem.box, Point.empty(problem.space)
    inwards = np.where(point.x - box.lower <= box.upper - point.x, 1.0, -1.0)
    box.move(point.x, _INWARDS, inwards * np.maximum(np.abs(point.x), 1.0), near.x)
    problem.evaluate(near)
    if near.fun < math.inf:
        yield near


def _row_sizes(jacobian: Operator) -> Vector:
    """The 1-norms of the rows, or rough estimates from products; not finite if an entry is not."""
    sizes = jacobian.absolute_row_sums()
    if sizes is not None:
        return sizes
    space, sizes = jacobian.space, jacobian.space.zeros()
    for seed in range(_PROBES):
        sizes += np.abs(jacobian.multiply(space.noise(seed)))
    return sizes * (2 / _PROBES)
