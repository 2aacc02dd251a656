"""The optimality system of a fit.

With y the cost's derivative in each residual and W its second, the gradient is Jᵀy. Its derivative
is JᵀWJ + Σ yᵢ∇²rᵢ. The core differences the second term, which Gauss and Newton leave out.
"""

import functools
import math

import numpy as np

from tao_least_squares.residuals import LEAST_CAUTION, Residuals
from taofw import SensitivityError
from taofw.plugin import (
    EPSILON,
    Datum,
    LinearMap,
    MatrixFree,
    Operator,
    OptimalitySystem,
    Point,
    ResidualRows,
    Vector,
)

_KINK = 1e-3  # A smooth loss does not change its curvature by this share over a residual's noise.
_ROUNDING = 4.0  # Times its estimate: the error of a residual that sums a few terms.
_SAFETY = 100.0  # Times that noise: a residual is also off by what rounding leaves open in x.


def optimality_system(problem: Residuals, point: Point) -> OptimalitySystem:
    residual, range_, space = problem.residual(point), problem.user.range, problem.space
    _, weight, curvature = problem.loss.terms(residual)
    pull, noise = weight * residual, problem.noise(point)
    model = problem.model(point, LEAST_CAUTION)
    # A matrix-free Jacobian may change with each call, so every product asks for it again.
    jacobian = LinearMap(
        range_.space,
        space,
        lambda v: problem.jacobian(point).multiply(v),
        lambda v: problem.jacobian(point).multiply_transposed(v),
    )

    def field(x: Vector) -> Vector:
        problem.evaluate(probe := Point(x, space.empty()))
        if probe.fun == math.inf:
            return np.full_like(x, math.nan)
        return problem.jacobian(probe).multiply_transposed(pull)

    def sample_error(seed: int) -> Vector:
        return jacobian.multiply_transposed(
            curvature * _ROUNDING * noise * range_.space.noise(seed)
        )

    def preconditioner(free: np.ndarray) -> functools.partial[Vector]:
        problem.jacobian(point)
        return functools.partial(problem.system(model, model.norms, free).solve, damping=0.0)

    def decrease(trial: Point) -> tuple[float, float]:
        """Rows that are met, and stay so, are left out: their rounding would hide smaller ones."""
        errors = _ROUNDING * noise
        if trial.fun == math.inf:
            return problem.fall(point, trial, errors)
        after = problem.residual(trial)
        is_met = (np.abs(residual) <= errors) & (np.abs(after) <= errors / math.sqrt(EPSILON))
        is_met &= range_.space.any(np.abs(residual) > _SAFETY * errors)
        fall = space.sum(problem.loss.fall(residual, after)[~is_met].sum())
        return fall, problem.cost_noise(point, errors * ~is_met * (after != residual))

    entrywise = Datum.entrywise(range_, "residual", curvature)
    residuals = Datum(
        lambda change: jacobian.multiply_transposed(entrywise.forward(change)),
        lambda v: entrywise.adjoint(jacobian.multiply(v)),
    )
    return OptimalitySystem(
        slope=point.gradient,
        box=problem.box,
        data={"gradient": Datum.entrywise(problem.backend, "gradient"), "residual": residuals},
        matrix=lambda: _first_order_part(problem, point, curvature, jacobian),
        field=field,
        field_value=point.gradient,
        error=model.accuracy * model.column_norms(np.abs(model.b)),
        sample_error=sample_error,
        precision=model.accuracy,
        unknown=problem.unknown_slopes(),
        multipliers=range_.export(pull.copy()),
        residuals=ResidualRows(
            values=residual,
            jacobian=jacobian,
            error=noise + EPSILON * np.abs(residual),
            weights=model.root,
            column_norms=model.norms,
            triangle=(lambda: model.triangle[0]) if model.is_dense else None,
            preconditioner=preconditioner,
            decrease=decrease,
        ),
        is_differenced=problem.differences_jacobian,
    )


def _first_order_part(
    problem: Residuals, point: Point, curvature: Vector, jacobian: LinearMap
) -> Operator:
    """JᵀWJ, with the curvature of the loss as it is, also where that is negative."""
    if problem.jacobian(point).has_entries:
        rows = problem.jacobian(point).normal_rows(curvature)
        return problem.backend.assemble(rows, symmetrize=True)

    def multiply(v: Vector) -> Vector:
        return jacobian.multiply_transposed(curvature * jacobian.multiply(v))

    return MatrixFree(problem.space, multiply, multiply)


def require_smooth_loss(problem: Residuals, point: Point) -> None:
    """For sensitivities. Huber's loss has no second derivative at `f_scale`."""
    space, residual = problem.user.range.space, problem.residual(point)
    reach = np.minimum(_SAFETY * problem.noise(point), _KINK**2 * abs(residual))
    below, above = (problem.loss.terms(residual + side * reach) for side in (-1, 1))
    if space.any(kinked := abs(above.curvature - below.curvature) > _KINK * abs(below.weight)):
        [(index, _)] = space.largest(kinked.astype(float))
        raise SensitivityError(
            f"the solution has no derivative, since residual {index} lies on a kink of the loss"
        )
