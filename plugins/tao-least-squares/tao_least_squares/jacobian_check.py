"""`-tao_test_jacobian`: the user's Jacobian beside central differences, column by column."""

import numpy as np
import scipy.sparse

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.residuals import Residuals
from taofw.plugin import LinearMap, Point

_AGREEMENT = 1e-4  # As for the Hessian; single precision is allowed the cube root of its own.


def check_jacobian(problem: Residuals, point: Point) -> str:
    space, estimate = problem.space, problem.differenced(point, central=True)[0]
    given, ones = problem.jacobian(point), np.ones(estimate.range.local_size)
    gap = LinearMap(
        given.range,
        space,
        lambda v: given.multiply(v) - estimate.multiply(v),
        lambda v: given.multiply_transposed(v) - estimate.multiply_transposed(v),
        scipy.sparse.csr_array(given.rows - estimate.rows) if given.has_entries else None,
    )
    errors, *sizes = (LinearModel(one, ones, ones, 0.0).norms for one in (gap, given, estimate))
    errors *= problem.box.lower < problem.box.upper
    [(column, error)] = space.largest(errors / np.where(errors > 0, np.maximum(*sizes), 1.0))
    unit = space.part(np.arange(space.size) == column).astype(np.float64)
    yours, ours = given.multiply(unit), estimate.multiply(unit)
    [(row, _)] = given.range.largest(yours - ours)
    here = given.range.part(np.arange(given.range.size) == row)
    values = space.sum_each([yours[here].sum(), ours[here].sum()])
    agrees = error <= max(_AGREEMENT, problem.user.precision ** (1 / 3))
    return (
        f"Jacobian {'agrees' if agrees else 'DISAGREES'} with finite differences (relative error "
        f"{error:.1e}); worst is entry ({row}, {column}): given {values[0]:.8g}, "
        f"by differences {values[1]:.8g}"
    )
