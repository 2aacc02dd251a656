"""The user's program in the method's units, and the two that tell why it has no solution."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from tao_constrained.kkt import scaled
from tao_constrained.problem.constrained import Constrained, rows_of
from tao_constrained.qpip.equilibration import Units
from taofw.plugin import Point, Vector


@attrs.frozen(eq=False, kw_only=True)
class Data:
    """min ½ xᵀPx + qᵀx with lower <= (x, A x - softness y) <= upper. Matrices are a rank's rows.

    With softness, a row may be violated, at the cost violation² / (2 softness).
    """

    hessian: Any
    linear: Vector
    jacobian: Any
    lower: Vector
    upper: Vector
    softness: Vector
    extent: float
    """How far to stay from a limit where nothing else decides."""


def users_program(problem: Constrained, units: Units, at: Point) -> Data:
    """Any evaluated point serves as `at`."""
    box, rows, quadratic = problem.box, problem.constraints, problem.objective.quadratic()
    own, of_rows = np.split(units.values, [problem.space.local_size])
    columns = np.concatenate(problem.space.gather(own))
    void = np.where(problem.rounded_limits(at) > 0, math.inf, 0.0)
    return Data(
        hessian=scaled(rows_of(quadratic.matrix), own / units.f, columns),
        linear=quadratic.linear * own / units.f,
        jacobian=scaled(problem.jacobian_rows(at), 1 / of_rows, columns),
        lower=np.concatenate((box.lower, rows.lower - void)) / units.values,
        upper=np.concatenate((box.upper, rows.upper + void)) / units.values,
        softness=rows.space.zeros(),
        extent=100.0,  # The solution may lie that far beyond the size of the data.
    )


def relaxed(data: Data, violation: Vector) -> Data:
    """With the constraints' limits moved by `violation`."""
    shift = np.concatenate((np.zeros_like(data.linear), violation))
    return attrs.evolve(data, lower=data.lower + shift, upper=data.upper + shift)


def least_violation(data: Data, softness: Vector) -> Data:
    """Without f."""
    hessian, linear = scipy.sparse.csr_array(data.hessian.shape), np.zeros_like(data.linear)
    return attrs.evolve(data, hessian=hessian, linear=linear, softness=softness, extent=1.0)


def steepest_ray(data: Data, stiffness: float, offset: int) -> Data:
    """min qᵀd + ½ ‖d‖², with `stiffness` against curvature and against moves towards a limit."""
    identity = scipy.sparse.eye_array(*data.hessian.shape, k=offset if data.linear.size else 0)
    return attrs.evolve(
        data,
        hessian=stiffness * data.hessian + identity.tocsr(),
        lower=np.where(data.lower > -math.inf, 0.0, -math.inf),
        upper=np.where(data.upper < math.inf, 0.0, math.inf),
        softness=np.full_like(data.softness, 1 / stiffness),
        extent=1.0,
    )
