"""Keeps a saddle from passing as the answer, by the inertia of the KKT matrix."""

import numpy as np

from tao_constrained.qpip.newton import NewtonSystem
from taofw import Reason
from taofw.plugin import EPSILON, Stop, Vector

_ROUNDING = 1e-10  # Of the diagonal: what a long sum leaves in a computed matrix.
_PRINTED = 1e-4  # Entries written with six digits move an eigenvalue this far, in long rows.
_SOFT = 1e-9  # Keeps dependent equations from making the matrix singular.


def is_convex(system: NewtonSystem) -> bool:
    """Whether P is semidefinite where the equations hold. Raises if it is far from that."""
    program = system.program
    idle = np.concatenate((np.zeros(program.n), EPSILON**2 * ~program.is_equation))
    if program.hessian.is_dominant(program.moves) or not _bends_down(system, idle, _ROUNDING):
        return True
    if _bends_down(system, idle, _PRINTED):
        raise _not_convex()
    return False


def require_minimum(system: NewtonSystem, stiffness: Vector) -> None:
    """P must be semidefinite where the active limits hold too: the sides of large `stiffness`."""
    if _bends_down(system, system.program.total(stiffness), _ROUNDING):
        raise _not_convex()


def _bends_down(system: NewtonSystem, weights: Vector, rounding: float) -> bool:
    curvatures = np.abs(system.program.curvatures)
    shift = np.where(curvatures == 0, _ROUNDING, rounding * curvatures)
    return (system.excess_of_negatives(weights, shift, _SOFT) or 0) > 0


def _not_convex() -> Stop:
    return Stop(
        Reason.DIVERGED_NOT_CONVEX,
        "the matrix is not positive semidefinite: tao_pdipm finds local minima",
    )
