"""Feasibility restoration: interior Levenberg-Marquardt steps on ½‖r‖², which never evaluate f."""

import math

import numpy as np

from tao_constrained.pdipm.hessian import Hessian, HessianModel
from tao_constrained.pdipm.slack_form import Direction, SlackForm, Trial
from tao_constrained.pdipm.system import Corrections, NewtonSystem
from taofw.plugin import Vector

_MOST_STEPS = 200  # A call that uses them up has still lowered the violation, and may be repeated.
_ARMIJO, _FRACTION, _MOST_CUTS = 1e-4, 0.99, 30  # The usual ones.
_FIRST_DAMPING = 1e-3  # Marquardt's, for a Jacobian of size 1.
_BARRIER_SHARE = 0.1  # Of ½‖r‖²: what the barrier may keep it above its least value.
_SLOW = 0.8  # Fletcher and Xu (1987): with less of a fall, the residual's curvature matters.
_STATIONARY = 1e-10  # The share of ½‖r‖² that is not worth another step.


def restore(
    form: SlackForm,
    system: NewtonSystem,
    model: HessianModel,
    here: Trial,
    goal: float,
    weights: Vector | float = 1.0,
) -> tuple[Trial, bool]:
    """Lower the violation to `goal`. Also tells whether it ended at a least one instead."""
    space = form.space
    squares = weights**2 + np.zeros_like(here.residual)

    def half_square(trial: Trial) -> float:
        return space.dot(trial.residual, squares * trial.residual) / 2

    value, before = half_square(here), math.inf
    mu = _BARRIER_SHARE * value / max(form.bounds, 1)
    z, corrections, damping = mu / here.gaps, Corrections(), _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        if here.violation <= goal:
            return here, False
        form.problem.counters.counts["restoration steps"] += 1
        y, rows = squares * here.residual, None
        if value > _SLOW * before:
            form.problem.set_multipliers(here.point, form.user_multipliers(y))
            rows = model.given(here.point, of_objective=False)
        diagonal = form.sum_at_entries(z / here.gaps)
        diagonal += damping * min(1.0, math.sqrt(2 * value))
        if not system.factor(
            Hessian(rows), form.jacobian_rows(here.point), diagonal, corrections, 1 / squares
        ):
            break
        push = mu * form.barrier_gradient(here.gaps)
        dw, dy = system.solve(push, here.residual)
        along = form.along_gaps(dw)
        direction = Direction(dw, along, dy, (mu - z * along) / here.gaps - z)
        slope = space.dot(push + form.transposed(here.point, y), dw)
        step = longest = form.longest_step(here.gaps, along, _FRACTION)
        start, found = value + mu * form.barrier(here.gaps), None
        for _ in range(_MOST_CUTS if -slope > _STATIONARY * value else 0):
            trial = form.move(here, direction, step)
            falls = (
                half_square(trial) + mu * form.barrier(trial.gaps) <= start + _ARMIJO * step * slope
            )
            if falls and space.all(np.isfinite(form.transposed(trial.point, squares))):
                found = trial
                break
            step /= 2
        if found is not None:
            damping *= 0.1 if step == longest else 2 * longest / step
            z = z + form.longest_step(z, direction.z, _FRACTION) * direction.z
            here, before, value = found, value, half_square(found)
        gap = mu * form.bounds
        if found is None or -slope < gap:
            if found is None and gap <= _STATIONARY * value:
                return here, True
            mu /= 10
        mu = min(mu, _BARRIER_SHARE * value / max(form.bounds, 1))
    return here, value > (1 - 1e-6) * before
