"""A finite Jacobian, and the scale that its rows give to F.

Φ compares each Fᵢ with a distance in x, so Fᵢ is brought to the units of x.
"""

import math

import numpy as np

from taofw import Reason
from taofw.plugin import Operator, Point, Problem, Stop, Vector

GAIN = 30.0
"""The 1-norm of each row of the scaled Jacobian. At 1, a discretized PDE would have a tiny F."""

_DRIFT = 10.0  # A new scale makes a new Ψ, so only a change by an order of magnitude counts.
_FLATTEST = 1e-3  # A row whose linear root is a thousand times as far as x is large counts as flat.
_INWARDS = 1e-8  # About √ε of x, as for a difference quotient.
_PROBES = 3  # Enough for the order of magnitude, which is all that a scale needs.


def finite_jacobian(problem: Problem, point: Point) -> tuple[Operator, Vector]:
    """F' and its row sizes; from just inside the box if, like that of √x, it is infinite."""
    for inwards in (False, True):
        point = _just_inside(problem, point) if inwards else point
        if point.fun < math.inf:
            sizes = _row_sizes(jacobian := problem.hessian(point))
            if problem.space.all(np.isfinite(sizes)):
                return jacobian, sizes
    raise Stop(
        Reason.DIVERGED_NAN,
        "the Jacobian is NaN or infinite: check its routine with -tao_test_jacobian",
    )


def fitting_scale(scale: Vector | None, point: Point, sizes: Vector, extent: float) -> Vector:
    """A scale for rows of these `sizes`: `scale` itself in the rows where it is still about right.

    A row that is flat at `point` is sized by its value, over the `extent` of x.
    """
    ideal = GAIN / np.maximum(sizes, _FLATTEST * np.abs(point.gradient) / extent)
    if scale is None:
        return np.where(np.isfinite(ideal), ideal, 1.0)
    drifted = (ideal > _DRIFT * scale) | (scale > _DRIFT * ideal)
    return np.where(drifted & np.isfinite(ideal), ideal, scale)


def _just_inside(problem: Problem, point: Point) -> Point:
    box, near = problem.box, Point.empty(problem.space)
    inwards = np.where(point.x - box.lower <= box.upper - point.x, 1.0, -1.0)
    box.move(point.x, _INWARDS, inwards * np.maximum(np.abs(point.x), 1.0), near.x)
    problem.evaluate(near)
    return near


def _row_sizes(jacobian: Operator) -> Vector:
    """The 1-norms of the rows, or rough estimates from products; not finite if an entry is not."""
    sizes = jacobian.absolute_row_sums()
    if sizes is None:
        products = [np.abs(jacobian.multiply(jacobian.space.noise(k))) for k in range(_PROBES)]
        sizes = 2 * np.mean(products, axis=0)
    return sizes
