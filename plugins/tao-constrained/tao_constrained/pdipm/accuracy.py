"""What Newton's method says of a point whose gradient is small: how far off it is, or a saddle.

In a narrow valley the gradient is small beside its terms long before x is right.
"""

import math

import attrs
import numpy as np

from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.slack_form import Direction
from tao_constrained.pdipm.system import NewtonSystem
from tao_constrained.problem.constrained import Constrained
from taofw.plugin import EPSILON, Point, Vector

# A step as a share of each variable's length; and as shares of the scale of f, the gain that may
# go with such a step, and the gain that is negligible with any, since solutions need not be unique.
_USUAL, _STALLED = (1e-7, 1e-8, 1e-14), (1e-5, 1e-6, 1e-10)
_LANCZOS_STEPS = 25  # They find an extreme eigenvalue that δ exceeds a hundredfold.
_SLIGHT = 1e-3  # Of δ: curvature that the iteration cannot tell from none.
_MOVES = (1e-1, 1e-2, 1e-3)  # Off a saddle, relative to the variables' sizes.
_FRACTION = 0.9  # Of a gap, for that move.


@attrs.define(eq=False)
class Outlook:
    """In the user's units."""

    step: Vector
    gain: float
    """The change in f that the step and the closing of the gaps would bring."""
    downhill: Vector | None = None
    """A lower x, if the iterate is a saddle."""

    def is_small(self, problem: Constrained, point: Point, *, stalled: bool) -> bool:
        step_share, *gain_shares = _STALLED if stalled else _USUAL
        allowed = step_share * problem.lengths(point.x) + EPSILON * np.abs(point.x)
        is_short = problem.space.all(np.abs(self.step) <= allowed)
        negligible = gain_shares[not is_short] * problem.f_scale(point)
        if stalled or is_short or problem.epsilon() > EPSILON:
            negligible += _lagrangian_error(problem, point)
            errors = problem.slope_error(point, problem.multipliers(point))
            negligible += problem.space.dot(errors, np.abs(self.step))
        return self.gain <= negligible and self.downhill is None


def look_ahead(now: Conditions, system: NewtonSystem, shift: float) -> Outlook:
    """From the factors at `now`. `shift` is their δ, if it corrected the true Hessian."""
    form = now.form
    downhill = _below_saddle(now, system, shift) if shift else None
    if form.space.all(now.gradient == 0):
        return Outlook(form.space.zeros(), 0.0, downhill)
    affine = now.direction(system, 0.0)
    gain = abs(form.space.dot(now.dual_residual, affine.w))
    gain += form.space.max(np.append(now.products, 0.0))
    return Outlook(affine.w[: form.n] * form.scales.x, gain * form.scales.f, downhill)


def _below_saddle(now: Conditions, system: NewtonSystem, shift: float) -> Vector | None:
    form, problem, here = now.form, now.form.problem, now.here
    if (dw := _negative_curvature(now, system, shift)) is None:
        return None
    dw = dw / form.space.max(np.abs(dw) / np.maximum(np.abs(here.w), 1.0))
    ways = [Direction(v, form.along_gaps(v), now.y, now.z) for v in (dw, -dw)]
    room, way = max(
        ((form.longest_step(here.gaps, way.gaps, _FRACTION), way) for way in ways),
        key=lambda pair: pair[0],
    )
    negligible = _lagrangian_error(problem, here.point) + _STALLED[-1] * problem.f_scale(here.point)
    for step in sorted({min(move, room) for move in _MOVES}, reverse=True):
        trial = form.move(here, way, step, resets=False)
        if trial.violation < math.inf:
            problem.evaluate_objective(trial.point)
            pull = form.space.dot(now.y, trial.residual - here.residual) * form.scales.f
            if trial.point.fun + pull < here.point.fun - negligible:
                return trial.point.x
    return None


def _negative_curvature(now: Conditions, system: NewtonSystem, shift: float) -> Vector | None:
    """By Lanczos's method on the inverse of the shifted Hessian along the constraints."""
    space, zeros = now.form.space, np.zeros_like(now.y)
    v = np.concatenate((space.noise(4), zeros)) * now.form.moves
    basis: list[Vector] = []
    images: list[Vector] = []
    for _ in range(_LANCZOS_STEPS):
        before = space.norm(v)
        for u in basis + basis:  # Twice is enough.
            v = v - space.dot(u, v) * u
        if not (size := space.norm(v)) > math.sqrt(EPSILON) * before:
            break
        basis.append(v / size)
        images.append(v := system.solve(-basis[-1], zeros)[0])
    products = np.array([space.dots(*((u, image) for image in images)) for u in basis])
    if not (basis and np.isfinite(products).all()):
        return None
    values, vectors = np.linalg.eigh(products)
    return vectors[:, -1] @ np.array(images) if values[-1] * shift > 1 + _SLIGHT else None


def _lagrangian_error(problem: Constrained, point: Point) -> float:
    weights = np.abs(problem.multipliers(point))
    return problem.fun_error(point) + problem.space.dot(weights, problem.value_errors(point))
