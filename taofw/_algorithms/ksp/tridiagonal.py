"""The trust-region problem of a small tridiagonal matrix, solved in its eigenbasis."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg

from taofw._linalg.space import Vector

_NEWTON_STEPS = 100  # Only a guard against rounding: the iteration converges quadratically.


@attrs.frozen(eq=False)
class Minimizer:
    """The solution, with the matrix's lowest eigenpair."""

    coordinates: Vector
    decrease: float
    on_boundary: bool
    eigenvalue: float
    eigenvector: Vector


def minimize_in_ball(
    diagonal: Sequence[float], couplings: Sequence[float], pull: float, radius: float
) -> Minimizer:
    """Minimize ½ hᵀ T h - pull h₁ subject to ‖h‖ <= radius."""
    values, vectors = scipy.linalg.eigh_tridiagonal(
        diagonal, couplings, check_finite=False, lapack_driver="stev"
    )
    force = pull / radius * vectors[0]
    unit, on_boundary = _in_unit_ball(values, force)
    decrease = radius * float(unit @ (force - 0.5 * values * unit)) * radius
    coordinates = radius * (vectors @ unit)
    return Minimizer(coordinates, decrease, on_boundary, float(values[0]), vectors[:, 0])


def _in_unit_ball(values: Vector, force: Vector) -> tuple[Vector, bool]:
    """Moré and Sorensen's Newton iteration on 1/‖h‖ = 1, which rises monotonically to the root.

    The unknown is the lowest shifted eigenvalue, which stays accurate however close to zero.
    """
    gaps = values - values[0]
    lowest = max(values[0], 0.0, np.max(np.abs(force) - gaps))
    for _ in range(_NEWTON_STEPS):
        shifted = np.where(gaps + lowest > 0, gaps + lowest, math.inf)
        h = force / shifted
        norm = math.sqrt(h @ h)
        if norm <= 1 + 1e-13:
            break
        lowest += (norm - 1) * norm**2 / (h @ (h / shifted))
    if lowest == 0 > values[0]:  # The hard case: the lowest eigenvector fills the gap.
        h[0] = math.sqrt(max(1 - norm**2, 0.0))
    return h / max(norm, 1.0), bool(lowest > values[0])
