"""Estimates of the multipliers, and the gaps of a cold start and of a warm one."""

import numpy as np

from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.slack_form import PUSH, SlackForm, Trial
from tao_constrained.pdipm.system import DEPENDENT, Corrections, Hessian, NewtonSystem
from taofw.plugin import EPSILON, Point, Vector

_LARGEST_ESTIMATE = 1e3  # λ_max of Wächter and Biegler (2006).
_MISFIT = 1e-2  # Of the gradient: near enough for Newton's method to do the rest.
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


def least_multipliers(system: NewtonSystem, at: Conditions) -> Vector:
    """`at.y`, or far smaller multipliers that fit the gradient too.

    Where the constraints leave no interior, as two inequalities that make an equation do, the
    barrier drives y to infinity along a null vector of Aᵀ, and its rounding hides the gradient.
    """
    form, n, space = at.form, at.form.n, at.form.space
    if not (largest := space.max(np.abs(at.y))) > _LARGEST_ESTIMATE**2:
        return at.y
    diagonal, jacobian = at.diagonal(), form.jacobian_rows(at.here.point)
    diagonal[:n] += 1.0
    for _ in range(2):  # The second fit is without the inequalities that got the wrong sign.
        if not system.factor(Hessian(), jacobian, diagonal, Corrections(), DEPENDENT):
            break
        misfit, y = system.solve(at.gradient, np.zeros_like(at.y))
        fits = space.max(np.abs(misfit)) <= _MISFIT * space.max(np.abs(at.gradient))
        if not (fits and _LARGEST_ESTIMATE * space.max(np.abs(y)) < largest):
            break
        wrong = form.moves[n:] & (y * at.y < 0) & (diagonal[n:] > 1)
        if not space.any(wrong):
            return y
        diagonal[n:][wrong] = EPSILON
    return at.y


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
