"""One step of the primal-dual active set method, and what it shows of the active set.

A free unknown's margin is its distance from the bound, and a held one's its multiplier. The size
of the step, with the effect of rounding, says how far a margin may still be off. Margins are only
compared with that, so no verdict depends on units.
"""

import math
from typing import NamedTuple

import numpy as np

from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._solver.sensitivity.conditions import Linearized
from taofw._solver.sensitivity.system import ReducedSystem

SAFETY = 10.0  # A step or a sample of rounding is rarely this far below the error that it shows.
_QUICK_STEPS = 2  # After a solve of usual accuracy, these identify the active set.


class Step(NamedTuple):
    z: Vector
    undecided: Mask
    """The unknowns whose margin is not surely positive."""
    wrong: Mask
    """Of those, the ones that belong on the other side of the active set."""
    is_rounding: Mask
    """Where another step would show no more."""


def newton_step(conditions: Linearized, system: ReducedSystem, number: int) -> Step:
    space, box, z, free = conditions.space, conditions.box, conditions.z, system.free
    # A matrix that does not depend on x needs only as exact a step as identifies the active set.
    rough, at_upper = conditions.is_linear, conditions.at_upper()
    # Where solves are dear, the first steps carry their own sample of rounding.
    is_quick = number < _QUICK_STEPS and rough and system.roughness > EPSILON
    start, slope = np.where(free, z, np.where(at_upper, box.upper, box.lower)), conditions.slope
    if space.any(start != z):
        slope = slope + conditions.matrix.multiply(start - z)
    step = system.solve(
        conditions.sample_error(number) - slope if is_quick else -slope, rough=rough
    )
    after, size = start + step, conditions.size_of(step)
    pressure = conditions.sense * (slope + conditions.matrix.multiply(step))
    np.negative(pressure, out=pressure, where=at_upper)
    pressure[box.lower == box.upper] = math.inf
    margin = np.where(free, np.minimum(after - box.lower, box.upper - after), pressure)

    blur = np.abs(step) if is_quick else system.blur
    blur_size = conditions.size_of(blur)
    spread = max(system.roughness * blur_size, size * (system.roughness if rough else system.error))
    error = _margin_error(conditions, free, blur + np.abs(after - z), spread)
    undecided = wrong = is_rounding = margin <= error
    if space.any(undecided):
        floor = _margin_error(conditions, free, blur, system.roughness * blur_size)
        wrong, is_rounding = margin < -floor, (error <= SAFETY * floor) & (not is_quick)
    if size <= SAFETY * blur_size and not conditions.is_linear:
        # The matrix must be steady wherever rounding may put z.
        after += system.solve(conditions.sample_error(number), rough=True)
    return Step(box.project(after), undecided, wrong, is_rounding)


def _margin_error(conditions: Linearized, free: Mask, error: Vector, spread: float) -> Vector:
    """Of each margin, from the `error` of z and what an inexact solve has `spread` over all."""
    error = error + free * (spread * conditions.scales[1] + EPSILON * np.abs(conditions.z))
    return SAFETY * np.where(free, error, conditions.magnitudes.multiply(error) + conditions.error)
