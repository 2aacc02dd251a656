"""Newton's method on the optimality conditions, until the active set and the matrix are certain.

A solve ends near a solution, where an unknown may be on the wrong side of its bound, and where a
matrix that is singular at the solution is not. A bound that stays undecided when the steps have
come down to rounding is weakly active. A matrix that keeps changing is singular.
"""

import math
from typing import NamedTuple

from taofw._errors import SensitivityError
from taofw._linalg.space import Mask, Vector
from taofw._solver.sensitivity.conditions import Linearized
from taofw._solver.sensitivity.newton_step import SAFETY, newton_step
from taofw._solver.sensitivity.solvers import FallbackSolvers
from taofw._solver.sensitivity.system import MOST_ERROR, ReducedSystem, singular

# Newton's method takes a few steps, and a free boundary one for each cell that it moves.
_MOST_STEPS = 40
_MOST_UNDECIDED = 16  # Enough for full precision, also from steps that gain one digit each.
_STEADY = 1e-9  # A change of the derivative over a step that is not worth another factorization.
_SCATTER = 100.0  # Times the accuracy of its entries: what a differenced matrix varies by anyway.


class Refined(NamedTuple):
    conditions: Linearized
    system: ReducedSystem
    z: Vector
    error: float
    """An estimate of the relative error of a product."""


def refine_active_set(
    conditions: Linearized, held: Mask, solvers: FallbackSolvers, *, hold_weak: bool
) -> Refined:
    """From a guess at what is `held`. Raises `SensitivityError` where there is no derivative."""
    space, system = conditions.space, ReducedSystem(conditions, ~held, solvers)
    last_drift, undecided_steps, is_open = math.inf, 0, True
    for number in range(_MOST_STEPS):
        step = newton_step(conditions, system, number)
        wrong, undecided = step.wrong & is_open, step.undecided & is_open
        is_decided = not space.any(undecided)
        if not (is_decided or space.any(wrong)):
            undecided_steps += 1
            if space.all(step.is_rounding[undecided]) or undecided_steps > _MOST_UNDECIDED:
                if not hold_weak:
                    raise _weakly_active(conditions, undecided)
                wrong, is_decided, is_open = undecided & ~held, True, False
        if space.any(wrong):
            held, last_drift, conditions = held ^ wrong, math.inf, conditions.moved(step.z)
            system = ReducedSystem(conditions, ~held, solvers)
            continue
        if is_decided and conditions.is_linear:
            return Refined(conditions, system, step.z, system.error)
        conditions = conditions.moved(step.z)
        if conditions.is_linear:
            continue
        drift = system.drift(conditions)
        if not _is_steady(drift, last_drift, conditions.accuracy):
            system = ReducedSystem(conditions, ~held, solvers)
        elif is_decided:
            return Refined(conditions, system, step.z, max(system.error, drift))
        last_drift = drift
    if math.isfinite(last_drift):
        raise singular(conditions, "it changes without end as x nears the solution")
    raise SensitivityError(
        f"the active set near x does not settle in {_MOST_STEPS} Newton steps, so x is not near a "
        "regular solution: if it is only inaccurate, solve with a smaller tolerance"
    )


def _is_steady(drift: float, last_drift: float, accuracy: float) -> bool:
    """Newton's method shrinks the drift fast, so one that stays is the matrix's own error."""
    is_small = drift <= max(_STEADY, _SCATTER * accuracy)
    return drift <= MOST_ERROR and (is_small or drift > last_drift / SAFETY)


def _weakly_active(conditions: Linearized, weak: Mask) -> SensitivityError:
    others = conditions.space.count(weak) - 1
    return SensitivityError(
        f"the solution has no derivative, since {conditions.name(weak)} is weakly active"
        f"{f', as are {others} more' if others else ''}: it is reached, but its multiplier is "
        "zero to working precision, so a change releases it in one direction and not in the other; "
        "hold_weak=True gives the derivative with it held"
    )
