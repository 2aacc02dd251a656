"""Following the central path: Mehrotra's (1992) start, predictor and corrector."""

import math

import attrs
import numpy as np

from tao_constrained.qpip.newton import NewtonSystem, Regularization
from tao_constrained.qpip.program import Iterate, Program, Residuals
from taofw.plugin import Vector

ACCURATE = 1e-8  # Half the digits.
ROUNDING = 1e-12  # An error that may be all rounding.
_PATIENCE, _LAST_PATIENCE = 15, 3  # Idle iterations; above that error, and below it.
_SIGNIFICANT = 1e-4  # Of the largest error: progress in a smaller one is no progress.
_FAR = 1e3  # A first gap this many times the least gets a smaller z, so that it does not set μ.
_TO_BOUNDARY, _NEAREST = 0.995, 0.9999  # The share of the longest step: at first, and in the end.
_SHORT = 0.3  # After a shorter predictor, its second-order term overshoots, and is damped.
_LEAST_MU = 1e-21  # Relative. Gaps far below the rounding of v spoil the steps of their z.
_FREE_GAP = 0.3  # Of the size of v: a gap that is never held back, so that v can grow if it must.
_CORRECTORS, _LONG_ENOUGH = 1, 0.7  # Measured: a second corrector costs more than it saves.
_SPREAD = 10.0  # Gondzio's box around the target for gap times z.


@attrs.define(eq=False)
class Path:
    """The way to the solution of one program."""

    iterate: Iterate
    regularization: Regularization
    slack: Vector
    """For each side, the gap beyond which v is pulled back."""
    direction: Iterate | None = None
    """The last one."""
    size: float = 1.0
    """Of the largest entry of v."""
    gap: float = math.inf
    """A bound on f - f*."""
    error: float = math.inf
    lows: Vector = attrs.Factory(lambda: np.full(3, math.inf))
    idle: int = 0
    """Iterations since a residual that matters last fell by a tenth."""

    @property
    def has_ended(self) -> bool:
        return self.idle >= (_PATIENCE if self.error > ROUNDING else _LAST_PATIENCE)

    def note(self, now: Residuals, sides: int) -> None:
        primal, dual, _ = errors = np.array(now.errors)
        self.error, self.size = max(now.errors), now.primal_size
        self.gap = now.mu * sides if dual <= ACCURATE else math.inf
        residuals = np.array([primal * now.primal_size, dual * now.dual_size, now.mu])
        fell = residuals < 0.9 * self.lows
        self.lows = np.where(fell, residuals, self.lows)
        self.idle = 0 if (fell & (errors > _SIGNIFICANT * self.error)).any() else self.idle + 1


def begin_path(system: NewtonSystem, x: Vector, distance: float) -> Path | None:
    """Minimize f plus the squared distance from `x` on the equations, then move off the limits.

    Gaps and z are then at least `distance`. None if the matrix cannot be factored.
    """
    program, n, regularization = system.program, system.program.n, Regularization()
    weights = np.minimum(program.total(np.ones(program.owners.size)), 1.0)
    if not system.factor(weights, regularization, 1.0):
        return None
    values = program.values(x)
    target = np.clip(values, program.lower, program.upper)
    forces = weights * (target - values)
    forces[:n] -= program.hessian.multiply(x) + program.linear
    dv, y = system.solve(forces, (values - target)[n:] * program.is_equation)
    gaps = program.gaps_at(values + dv)
    z = program.signs * (target - values - dv)[program.owners]
    distance = max(distance, math.sqrt(program.mean(z * z)))
    shift = max(distance, -1.5 * program.space.min(gaps))
    gaps, z = gaps + shift, np.maximum(z, 0.0) + distance
    z *= np.minimum(1.0, _FAR * shift / gaps)
    y = np.where(program.is_equation, y, -program.total(program.signs * z)[n:])
    slack = np.maximum(program.gaps_at(values), program.extent)
    return Path(Iterate(x + dv[:n], y, gaps, z), regularization, slack)


def advance(system: NewtonSystem, path: Path) -> float:
    """One iteration. Returns the length of the step, or 0 if there is none."""
    program, at = system.program, path.iterate
    now = system.residuals(at)
    balance = now.dual_size / now.primal_size
    if not system.factor(program.total(at.z / at.gaps), path.regularization, balance):
        return 0.0
    direction = _predict_and_correct(system, at, now, path.slack)
    share = min(max(_TO_BOUNDARY, 1 - max(now.errors)), _NEAREST) if program.sides else 1.0
    primal, dual = (share * step for step in _longest_steps(program, at, direction))
    after = at.moved(direction, primal, dual)
    now = system.residuals(after)
    if not math.isfinite(sum(now.errors)):
        return 0.0
    path.iterate, path.direction = after, direction
    path.note(now, program.sides)
    return primal


def _predict_and_correct(
    system: NewtonSystem, at: Iterate, now: Residuals, slack: Vector
) -> Iterate:
    program, products = system.program, at.gaps * at.z
    affine = system.direction(at, now, -products)
    if not program.sides:
        return affine
    primal, dual = _longest_steps(program, at, affine)
    reached = program.mean((at.gaps + primal * affine.gaps) * (at.z + dual * affine.z))
    target = now.mu * min(reached / now.mu, 1.0) ** 3
    least = min(
        _LEAST_MU * now.primal_size * now.dual_size, now.mu * ROUNDING / (10 * now.errors[2])
    )
    target = max(target, least)
    # The barrier alone would push v ever further along a ray on which f is constant.
    damping_force = program.total(program.signs / np.maximum(slack, _FREE_GAP * now.primal_size))
    now = now._replace(dual=now.dual + target * damping_force)
    damping = min(primal, dual) if min(primal, dual) < _SHORT else 1.0
    return _centred(system, at, now, target - products - damping * affine.gaps * affine.z, target)


def _centred(
    system: NewtonSystem, at: Iterate, now: Residuals, change: Vector, target: float
) -> Iterate:
    """Gondzio's (1996) correctors, which lengthen a step by mending the products that block it."""
    direction = system.direction(at, now, change)
    steps = _longest_steps(system.program, at, direction)
    for _ in range(_CORRECTORS):
        if min(steps) > _LONG_ENOUGH:
            break
        primal, dual = (min(1.0, 1.5 * step + 0.2) for step in steps)
        products = (at.gaps + primal * direction.gaps) * (at.z + dual * direction.z)
        mended = np.clip(products, target / _SPREAD, target * _SPREAD)
        change = change + np.maximum(mended - products, -_SPREAD * target)
        other = system.direction(at, now, change)
        longer = _longest_steps(system.program, at, other)
        if not sum(longer) > 1.01 * sum(steps):
            break
        direction, steps = other, longer
    return direction


def _longest_steps(program: Program, at: Iterate, direction: Iterate) -> tuple[float, float]:
    """Up to 1, the primal and the dual step that keep the gaps and z from becoming negative."""
    rates = [(-d / v).max(initial=1.0) for v, d in ((at.gaps, direction.gaps), (at.z, direction.z))]
    primal, dual = program.space.max_each(rates).tolist()
    return 1 / primal, 1 / dual
