"""The step that minimizes the model within ‖D p‖ <= radius and the bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tao_least_squares.linear.system import System
from taofw.plugin import Box, Mask, Vector

_SLACK, _COSTLY_SLACK = 0.1, 0.4  # By which a step may miss the radius; the first is Moré's.
_MOST_DAMPINGS = 20  # Moré (1978) needs two on average; the rest is for bisection.
_MOST_FACES = 10  # Each costs a solve, and the next iteration goes on where these end.
_MOST_HALVINGS = 30


class Step(NamedTuple):
    x: Vector
    """Where it leads; exactly on the bounds that it meets."""
    damping: float
    system: System
    """Of the variables that it leaves free."""


def bounded_step(
    system_of: Callable[[Mask, Vector | None], System],
    box: Box,
    x: Vector,
    free: Mask,
    radius: float,
    damping: float,
) -> Step:
    """Variables that a step takes out of the box are held at their bounds, and the rest redone."""
    first = system = system_of(free, None)
    space, model = system.space, system.model
    step, damping = damped_step(system, radius, damping)
    target = box.project(x + step)
    crossed = target != x + step
    if not (box.bounded and space.any(crossed)):
        return Step(target, damping, system)
    candidates = [_cauchy_point(first, box, x, radius), _backtracked(first, box, x, step)]
    for _ in range(_MOST_FACES):
        free = free & ~crossed
        base = np.where(free, x, target)
        system = system_of(free, base - x)
        step = system.step(damping)
        if (length := space.norm(system.scale * step)) > (1 + _COSTLY_SLACK) * radius:
            step *= radius / length
        target = box.project(base + step)
        candidates.append(target)
        crossed = target != base + step
        if not space.any(crossed):
            break
    return Step(max(candidates, key=lambda end: model.fall(end - x)), damping, system)


def damped_step(system: System, radius: float, guess: float) -> tuple[Vector, float]:
    """Newton's method on 1/‖D p(λ)‖ = 1/radius, within a bracket (Moré 1978, section 5)."""
    space, scale = system.space, system.scale
    slack = _SLACK if system.is_cheap else _COSTLY_SLACK
    low, high = 0.0, space.norm(system.gradient / scale) / radius
    damping = 0.0 if system.is_cheap else min(guess, high)
    tried_none = False
    for _ in range(_MOST_DAMPINGS):
        step, used = system.step(damping), damping
        length, tried_none = space.norm(scale * step), tried_none or damping == 0
        if abs(length - radius) <= slack * radius or (length < radius and damping == 0):
            return step, damping
        low, high = (low, damping) if length < radius else (damping, high)
        pull = scale * (scale * step / length)
        bend = space.dot(pull, system.solve(pull, damping))
        damping += (length / radius - 1) / bend if bend > 0 else math.nan
        if damping <= 0 and not (tried_none or low):
            damping = 0.0
        elif not low < damping < high:
            damping = max(1e-3 * high, math.sqrt(low * high))
    return step * (radius / length if length > radius else 1.0), used


def _cauchy_point(system: System, box: Box, x: Vector, radius: float) -> Vector:
    """Along the projected gradient, which guarantees convergence whatever the other steps do."""
    space, model = system.space, system.model
    slope = system.gradient / system.scale
    size = space.norm(slope)
    direction = -slope / size / system.scale
    curvature = model.range.norm(model.multiply(direction)) ** 2
    return _backtracked(system, box, x, min(radius, size / (curvature or 1e-300)) * direction)


def _backtracked(system: System, box: Box, x: Vector, step: Vector) -> Vector:
    for halvings in range(_MOST_HALVINGS):
        target = box.project(x + 0.5**halvings * step)
        slope = system.space.dot(system.gradient, target - x)
        if slope < 0 and system.model.fall(target - x) >= -0.1 * slope:
            return target
    return x.copy()
