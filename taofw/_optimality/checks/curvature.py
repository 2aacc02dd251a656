"""Whether x is a saddle."""

import math

import numpy as np

from taofw._linalg.space import Mask, Vector
from taofw._optimality.checks.scan import AGREEMENT, FADED, RESOLVED, lower_along
from taofw._optimality.error import ErrorEstimate
from taofw._optimality.newton import NewtonModel
from taofw._problem.optimality_system import ResidualRows
from taofw._problem.point import Point

_FEW_PRODUCTS = 12  # With a good preconditioner, CG needs fewer.


def negative_curvature_check(estimate: ErrorEstimate) -> Point | None:
    """A lower point along a direction in which the Lagrangian curves downwards."""
    solver, at = estimate.newton.solver, estimate.at
    if solver is None or not at.system.minimizes:
        return None
    direction = solver.downhill
    if estimate.model.derivative.residuals is not None:
        direction = _beyond_gauss_newton(estimate)
    return None if direction is None else lower_along(estimate, direction, is_curved=True)


def unmet_rows(residuals: ResidualRows, blur: Vector) -> Mask:
    """The residuals that are not zero, if x may be off by the `blur`."""
    reach = residuals.jacobian.estimated_magnitudes().multiply(blur)
    return np.asarray(np.abs(residuals.values) > RESOLVED * residuals.error + reach)


def _beyond_gauss_newton(estimate: ErrorEstimate) -> Vector | None:
    """Negative curvature of a fit, which Gauss and Newton's matrix cannot have."""
    at, solver, residuals = estimate.at, estimate.newton.solver, estimate.model.derivative.residuals
    assert solver is not None
    assert residuals is not None
    space = at.problem.space
    if not space.any(unmet_rows(residuals, estimate.accuracy * estimate.sizes)):
        return None  # No cost is lower than none.
    full, draw = NewtonModel(at, estimate.model.resources, trusts_given=False), space.noise(8)
    # CG on the Hessian, preconditioned by that matrix, cannot converge past a negative curvature.
    norms = np.where(solver.free & (residuals.column_norms > 0), residuals.column_norms, math.inf)
    force = np.where(norms < math.inf, norms * (draw + np.sign(draw) / 2), 0.0)
    direction, last = space.zeros(), math.inf
    for _ in range(0 if solver.is_singular else _FEW_PRODUCTS):
        if space.norm(force / norms) <= FADED:
            return None
        guess = solver.solve(force, estimate.slope_error, FADED, 0 * force).step
        if not (work := space.dot(force, guess)) > 0:
            return None
        direction, last = guess + work / last * direction, work
        image = full.derivative.product(direction) * solver.free
        if not (curvature := space.dot(direction, image)) > AGREEMENT * work:
            break
        force = force - work / curvature * image
    else:
        if not solver.is_singular:
            return None
    solver = ErrorEstimate(full, at, estimate.accuracy).newton.solver
    return None if solver is None else solver.downhill
