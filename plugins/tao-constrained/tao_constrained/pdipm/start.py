"""The first multipliers and gaps: of a cold start, and of a warm one."""

import numpy as np

from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.slack_form import PUSH, SlackForm, Trial
from tao_constrained.pdipm.system import Corrections, Hessian, NewtonSystem
from taofw.plugin import Point, Vector

_LARGEST_ESTIMATE = 1e3  # λ_max of Wächter and Biegler (2006).
_LEAST_PUSH = 1e-9  # Of a warm start: a gap that is far from rounding, and below the tolerance.


def cold_start(form: SlackForm, system: NewtonSystem, point: Point) -> Conditions:
    here = form.start(point)
    return with_fitted_multipliers(form, system, here, np.ones_like(here.gaps))


def with_fitted_multipliers(
    form: SlackForm, system: NewtonSystem, here: Trial, z: Vector
) -> Conditions:
    """With the y that fits the gradient best, unless that is very large."""
    zeros, weights = np.zeros_like(here.residual), np.ones_like(here.w)
    plain, jacobian = Conditions(form, here, zeros, z), form.jacobian_rows(here.point)
    has_rows = form.problem.constraints.space.size > 0
    if has_rows and system.factor(Hessian(), jacobian, weights, Corrections()):
        y = system.solve(plain.dual_residual, zeros)[1]
        if form.space.max(np.abs(y)) <= _LARGEST_ESTIMATE:
            return Conditions(form, here, y, z)
    return plain


def warm_push(form: SlackForm, point: Point, multipliers: Vector) -> float:
    """How far from its bounds a warm start is to be: about as far as it is from a solution."""
    here, y = form.start(point, 0.0), form.own_multipliers(multipliers)
    slope = form.gradient(point) + form.transposed(point, y)
    natural = here.w - np.clip(here.w - slope, form.lower, form.upper)
    error = form.space.max(np.abs(np.concatenate((natural, here.residual))))
    return min(max(error, _LEAST_PUSH), PUSH)


def warm_start(form: SlackForm, point: Point, multipliers: Vector, push: float) -> Conditions:
    """Each bound gets the multiplier that the gradient asks of it, and at least a centred one."""
    here, y = form.start(point, push), form.own_multipliers(multipliers)
    asked = form.along_gaps(form.gradient(point) + form.transposed(point, y))
    most = push * np.maximum(asked, 1.0) / here.gaps  # A far bound explains no slope.
    z = np.maximum(np.minimum(asked, most), push**2 / here.gaps)
    return Conditions(form, here, y, z)
