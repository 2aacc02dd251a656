"""Newton's method on the optimality conditions, until the active set and the matrix are certain.

A solve ends near a solution, where an unknown may be on the wrong side of its bound. Each step
here is one of the primal-dual active set method. Its size, with the effect of rounding, says how
far each unknown may still be off. A bound that is nearer than that when the steps end is weakly
active. Distances are only compared with such steps, so no verdict depends on units.
"""

import math
from typing import NamedTuple

import numpy as np

from taofw._errors import SensitivityError
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._solver.sensitivity.conditions import Conditions
from taofw._solver.sensitivity.inverses import Inverses
from taofw._solver.sensitivity.system import MOST_ERROR, ReducedSystem, singular

_SAFETY = 10.0  # A step or a sample of rounding is rarely this far below the error that it shows.
# Newton's method takes a few steps, and a free boundary one for each cell that it moves.
_MOST_STEPS = 40
_MOST_UNDECIDED = 16  # Enough for full precision, also from steps that gain one digit each.
_QUICK_STEPS = 2  # After a solve of usual accuracy, these settle it.
_STEADY = 1e-9  # A change of the derivative over a step that is not worth another factorization.
_SCATTER = 100.0  # Times the accuracy of its entries: what a differenced matrix varies by anyway.


class Settled(NamedTuple):
    conditions: Conditions
    system: ReducedSystem
    z: Vector
    error: float
    """An estimate of the relative error of a product."""


class _Step(NamedTuple):
    z: Vector
    wrong: Mask
    """The unknowns that belong on the other side of the active set."""
    undecided: Mask
    is_rounding: bool


def settle(conditions: Conditions, held: Mask, inverses: Inverses, *, hold_weak: bool) -> Settled:
    """From a guess at what is `held`. Raises `SensitivityError` where there is no derivative."""
    space, system = conditions.space, ReducedSystem(conditions, ~held, inverses)
    last_drift, undecided_steps, weak = math.inf, 0, np.zeros_like(held)
    for number in range(_MOST_STEPS):
        step = _newton_step(conditions, system, number)
        wrong, undecided = step.wrong & ~weak, step.undecided & ~weak
        is_decided = not space.any(undecided)
        if not (is_decided or space.any(wrong)):
            undecided_steps += 1
            if step.is_rounding or undecided_steps > _MOST_UNDECIDED:
                if not hold_weak:
                    raise _weakly_active(conditions, undecided)
                weak, wrong, is_decided = weak | undecided, undecided & ~held, True
        if space.any(wrong):
            held, last_drift = held ^ wrong, math.inf
            conditions = conditions.moved(step.z)
            system = ReducedSystem(conditions, ~held, inverses)
            continue
        if is_decided and conditions.is_linear:
            return Settled(conditions, system, step.z, system.error)
        conditions = conditions.moved(step.z)
        if conditions.is_linear:
            continue
        drift = system.drift(conditions)
        is_steady = drift <= max(_STEADY, min(_SCATTER * conditions.accuracy, MOST_ERROR))
        # Newton's method shrinks the drift fast, so what remains is the matrix's own error.
        is_steady |= last_drift / _SAFETY < drift <= MOST_ERROR
        if is_steady and is_decided:
            return Settled(conditions, system, step.z, max(system.error, drift))
        if not is_steady:
            system = ReducedSystem(conditions, ~held, inverses)
        last_drift = drift
    if math.isfinite(last_drift):
        raise singular(conditions, "it changes without end as x nears the solution")
    raise SensitivityError(
        f"the active set near x does not settle in {_MOST_STEPS} Newton steps, so x is not near a "
        "regular solution: if it is only inaccurate, solve with a smaller tolerance"
    )


def _newton_step(conditions: Conditions, system: ReducedSystem, number: int) -> _Step:
    space, box, z, free = conditions.space, conditions.box, conditions.z, system.free
    # A matrix that does not depend on x needs only as exact a step as settles the active set.
    rough, at_upper = conditions.is_linear, conditions.at_upper()
    # Where solves are dear, the first steps carry their own sample of rounding.
    is_quick = number < _QUICK_STEPS and rough and system.roughness > EPSILON
    start, slope = np.where(free, z, np.where(at_upper, box.upper, box.lower)), conditions.slope
    if space.any(start != z):
        slope = slope + conditions.matrix.multiply(start - z)
    rhs = conditions.sample_error(number) - slope if is_quick else -slope
    step = system.solve(rhs, rough=rough)
    after, size = start + step, conditions.size_of(step)
    pressure = conditions.sense * (slope + conditions.matrix.multiply(step))
    np.negative(pressure, out=pressure, where=at_upper)
    pressure[box.lower == box.upper] = math.inf
    margin = np.where(free, np.minimum(after - box.lower, box.upper - after), pressure)

    def doubt(*errors: Vector, spread: float) -> Vector:
        """Of each margin. An inexact linear solve `spread`s its error over all unknowns."""
        rows, columns = conditions.scales
        error = sum(
            map(np.abs, (EPSILON * z, *errors)), (conditions.error * rows + spread) * columns
        )
        of_slope = conditions.magnitudes.multiply(error * free) + conditions.error
        return _SAFETY * np.where(free, error, of_slope)

    blur = step if is_quick else system.blur
    blur_size = conditions.size_of(blur)
    spread = max(system.roughness * blur_size, size * (system.roughness if rough else system.error))
    undecided = wrong = margin <= doubt(blur, step, spread=spread)
    if space.any(undecided):
        wrong = margin < -doubt(blur, spread=system.roughness * blur_size)
    is_rounding = not is_quick and size <= _SAFETY * blur_size
    if is_rounding and not conditions.is_linear:
        after += (-1) ** number * blur  # The matrix must be steady wherever rounding may put z.
    return _Step(box.project(after), wrong, undecided, is_rounding)


def _weakly_active(conditions: Conditions, weak: Mask) -> SensitivityError:
    others = conditions.space.count(weak) - 1
    return SensitivityError(
        f"the solution has no derivative, since {conditions.name(weak)} is weakly active"
        f"{f', as are {others} more' if others else ''}: it is reached, but its multiplier is "
        "zero to working precision, so a change releases it in one direction and not in the other; "
        "hold_weak=True gives the derivative with it held"
    )
