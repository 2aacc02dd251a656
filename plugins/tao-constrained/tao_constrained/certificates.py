"""Whether a constrained problem is infeasible or unbounded, by the core's certificates."""

import math

import numpy as np

from tao_constrained.problem.constrained import ROUNDING, Constrained
from tao_constrained.problem.precision import SINGLE
from tao_constrained.scaling import Scales, nearby
from taofw import Reason
from taofw.plugin import EPSILON, Box, Point, Polyhedron, Stop, Vector

_CONSISTENT = 1e-8  # Limits that conflict by less than this share may just have been printed.
_NEAR = 1e-2  # Of a variable's size: how far from a stationary point a method may have stopped.

UNCERTIFIED = "the constraints may be infeasible or nearly dependent, but there is no proof of it"
ENDLESS = "f keeps falling as x grows without limit"


def conflict(problem: Constrained, point: Point, y: Vector, scales: Scales) -> str:
    """The message for DIVERGED_INFEASIBLE; empty unless weights near `y` are a certificate.

    With nonlinear constraints, it is one of their linearization at `point`.
    """
    rows, jacobian = problem.constraints, problem.jacobian(point)
    y, errors = y * (problem.rounded_limits(point) == 0), problem.value_errors(point)
    box, origin, precision = problem.box, rows.space.zeros(), _stored_precision(problem)
    if not rows.is_linear:
        box, origin = _region(problem, point, y, scales.x), problem.values(point)
        is_differenced = rows.space.any(rows.is_differenced & (y != 0))
        precision = max(precision, problem.learnt.of_values ** (2 / 3 if is_differenced else 1))
    limits = Box(rows.space, rows.lower - origin - errors, rows.upper - origin + errors)
    margin = max(_CONSISTENT, ROUNDING * rows.space.max(rows.data_epsilon))
    weights = Polyhedron(box, jacobian, limits, precision).farkas(y, 1 / scales.rows, margin)
    return "" if weights is None else problem.conflict(point, weights)


def has_ray(problem: Constrained, point: Point, direction: Vector, sizes: Vector) -> bool:
    """Whether linear constraints leave a ray near `direction` on which f falls.

    For a quadratic f, it falls without end. Any other is known to fall only at `point`.
    """
    rows, precision = problem.constraints, _stored_precision(problem)
    linear, hessian = point.gradient, lambda v: 0 * v
    if problem.objective.traits.quadratic:
        quadratic = problem.objective.quadratic()
        linear, hessian = quadratic.linear, quadratic.matrix.multiply
        if precision > EPSILON and quadratic.matrix.has_entries:
            # The class shifts a singular matrix of single precision by √k ε, for rows of k entries.
            lengths = 1.0 * np.diff(quadratic.matrix.local_rows().indptr)
            precision *= math.sqrt(problem.space.max(lengths) or 1.0)
    feasible = Polyhedron(problem.box, problem.jacobian(point), rows.limits, precision)
    return feasible.has_ray(direction, linear, hessian, sizes)


def divergence(problem: Constrained, point: Point, sizes: Vector) -> Stop:
    """The end at a far, feasible `point`. With linear constraints, only a ray counts."""
    if problem.constraints.is_linear and not has_ray(problem, point, point.x, sizes):
        return Stop(Reason.DIVERGED_STALLED, "x diverges: f may be unbounded below")
    return Stop(Reason.DIVERGED_UNBOUNDED, ENDLESS)


def _stored_precision(problem: Constrained) -> float:
    """By the matrices' types. Their digits would not do: 1 + 2⁻²² may well be meant exactly."""
    given = [block.form.matrix for block in problem.constraints.blocks]
    given.append(problem.objective.application.matrix)
    return SINGLE if any(getattr(a, "dtype", None) == np.float32 for a in given) else EPSILON


def _region(problem: Constrained, point: Point, y: Vector, sizes: Vector) -> Box:
    """The steps for which the linearization speaks.

    A variable in which the slope of yᵀc changes sign nearby is followed only over its size.
    """
    box, x, sizes = problem.box, point.x, np.maximum(sizes, np.abs(point.x))
    slope, change = problem.jacobian(point).multiply_transposed(y), problem.space.zeros()
    for seed in (11, 12):
        probe = Point(nearby(problem, x, _NEAR * sizes, seed), problem.space.empty())
        problem.set_values(probe, problem.constraints.values(probe.x))
        if problem.violation(probe) < math.inf:
            change = np.fmax(change, np.abs(problem.jacobian(probe).multiply_transposed(y) - slope))
    reach = np.where(change > np.abs(slope), sizes, math.inf)
    return Box(problem.space, np.maximum(box.lower - x, -reach), np.minimum(box.upper - x, reach))
