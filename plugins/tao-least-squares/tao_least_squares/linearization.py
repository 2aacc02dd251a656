"""The optimality conditions of a fit, for sensitivities.

With y the cost's derivative in each residual and W its second, the gradient is Jᵀy. Its derivative
is JᵀWJ + Σ yᵢ∇²rᵢ. The core differences the second term, which Gauss and Newton leave out.
"""

import math

import numpy as np

from tao_least_squares.residuals import Residuals
from taofw import SensitivityError
from taofw.plugin import Datum, Linearization, MatrixFree, Operator, Point, Vector

_KINK = 1e-3  # A smooth loss does not change its curvature by this share over a residual's noise.
_ROUNDING = 4.0  # Times its estimate: the error of a residual that sums a few terms.
_SAFETY = 100.0  # Times that noise: a residual is also off by what rounding leaves open in x.


def linearize(problem: Residuals, point: Point) -> Linearization:
    problem.sharpen(point)
    residual, range_ = problem.residual(point), problem.user.range
    _, weight, curvature = problem.loss.terms(residual)
    pull, noise, model = weight * residual, problem.noise(point), problem.model(point)
    _require_smooth_loss(problem, residual, noise)

    def field(x: Vector) -> Vector:
        probe = Point(x, problem.space.empty())
        problem.evaluate(probe)
        if probe.fun == math.inf:
            return np.full_like(x, math.nan)
        return problem.jacobian(probe).multiply_transposed(pull)

    def sample_error(seed: int) -> Vector:
        errors = _ROUNDING * noise * range_.space.noise(seed)
        return problem.jacobian(point).multiply_transposed(curvature * errors)

    # A matrix-free Jacobian may change with each call, so every product asks for it again.
    entrywise = Datum.entrywise(range_, "residual", curvature)
    residuals = Datum(
        lambda change: problem.jacobian(point).multiply_transposed(entrywise.forward(change)),
        lambda v: entrywise.adjoint(problem.jacobian(point).multiply(v)),
    )
    return Linearization(
        slope=point.gradient,
        box=problem.box,
        data={"gradient": Datum.entrywise(problem.backend, "gradient"), "residual": residuals},
        matrix=_first_order_part(problem, point, curvature),
        field=field,
        error=model.accuracy * model.column_norms(np.abs(model.b)),
        sample_error=sample_error,
        precision=model.accuracy,
        unknown=problem.box.lower == problem.box.upper if problem.differences_jacobian else None,
        multipliers=range_.export(pull.copy()),
    )


def _first_order_part(problem: Residuals, point: Point, curvature: Vector) -> Operator:
    """JᵀWJ, with the curvature of the loss as it is, also where that is negative."""
    if problem.jacobian(point).has_entries:
        rows = problem.jacobian(point).normal_rows(curvature)
        return problem.backend.assemble(rows, symmetrize=True)

    def multiply(v: Vector) -> Vector:
        jacobian = problem.jacobian(point)
        return jacobian.multiply_transposed(curvature * jacobian.multiply(v))

    return MatrixFree(problem.space, multiply, multiply)


def _require_smooth_loss(problem: Residuals, residual: Vector, noise: Vector) -> None:
    """Huber's loss has no second derivative at `f_scale`."""
    space, reach = problem.user.range.space, np.minimum(_SAFETY * noise, _KINK**2 * abs(residual))
    below, above = (problem.loss.terms(residual + side * reach) for side in (-1, 1))
    if space.any(kinked := abs(above.curvature - below.curvature) > _KINK * abs(below.weight)):
        [(index, _)] = space.largest(kinked.astype(float))
        raise SensitivityError(
            f"the solution has no derivative, since residual {index} lies on a kink of the loss"
        )
