"""What the method keeps between two fresh starts, and how it starts: cold, or warm."""

import math

import attrs
import numpy as np

from tao_constrained.pdipm.barrier import Barrier
from tao_constrained.pdipm.hessian import Pairs
from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.scaling import Scales
from tao_constrained.pdipm.search import Acceptance, Found
from tao_constrained.pdipm.slack_form import PUSH, Iterate, SlackForm, Trial
from tao_constrained.pdipm.system import Corrections, Hessian, NewtonSystem
from taofw.plugin import Point, Vector

_LARGEST_ESTIMATE = 1e3  # λ_max of Wächter and Biegler (2006).
_LEAST_PUSH = 1e-9  # Of a warm start: a gap that is far from rounding, and below the tolerance.
_JAMMED = 1e-3  # Steps as short as this are cut by bounds that the direction keeps running into.
_CLEARLY_LOWER = 0.9  # A run of such gains soon adds up to a digit.
_Z0, _ZC = 1.0, 1e9


@attrs.define(eq=False)
class Pace:
    """Counts the iterations in a row that have gained nothing."""

    idle: int = 0
    least_error: float = math.inf

    def note(self, now: Conditions, found: Found, mu: float) -> None:
        form, before, after = now.form, now.here, found.after.here
        noise, violation_noise = form.noise(after)
        error = found.after.error(mu)
        changed = abs(before.point.fun - after.point.fun) / form.scales.f > noise
        changed |= abs(before.violation - after.violation) > violation_noise
        gained = changed or error < _CLEARLY_LOWER * self.least_error
        self.least_error = error if changed else min(self.least_error, error)
        self.idle = 0 if gained and found.step >= _JAMMED else self.idle + 1


@attrs.define(eq=False, kw_only=True)
class Phase:
    """All that is in the method's own units, which it chooses anew when it starts afresh."""

    scales: Scales
    iterate: Iterate
    barrier: Barrier
    acceptance: Acceptance
    pairs: Pairs
    corrections: Corrections = attrs.Factory(Corrections)
    pace: Pace = attrs.Factory(Pace)
    steps: int = 0


def cold_start(form: SlackForm, system: NewtonSystem, point: Point) -> Conditions:
    here = form.start(point)
    return with_fitted_multipliers(form, system, here, np.minimum(_Z0, _ZC / here.gaps))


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
    return min(max(_WS * error, _LEAST_PUSH), PUSH)

_WS, _WZ = 1.0, 1.0

def warm_start(form: SlackForm, point: Point, multipliers: Vector, push: float) -> Conditions:
    """Each bound gets the multiplier that the gradient asks of it, and at least a centred one."""
    here, y = form.start(point, push), form.own_multipliers(multipliers)
    asked = form.along_gaps(form.gradient(point) + form.transposed(point, y))
    z = np.maximum(np.minimum(asked, push * np.maximum(asked, 1.0) / here.gaps), _WZ * push**2 / here.gaps)
    return Conditions(form, here, y, z)
