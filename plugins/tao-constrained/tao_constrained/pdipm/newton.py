"""The optimality conditions at one iterate, and Newton's direction for a target of gaps × z."""

from typing import NamedTuple

import numpy as np

from tao_constrained.pdipm.slack_form import Direction, Iterate, SlackForm, Trial
from tao_constrained.pdipm.system import NewtonSystem
from taofw.plugin import Vector

_LEAST_FRACTION = 0.99  # τ_min of Wächter and Biegler (2006).
_MOST_FRACTION = 1 - 1e-8  # What is left of a gap keeps half of its digits.
_LARGE_MULTIPLIERS = 100.0  # Their s_max.


class Candidate(NamedTuple):
    """A direction, with the correction to the products gaps × z that it aims at."""

    direction: Direction
    correction: Vector | None = None


class Conditions:
    """∇f + Aᵀy - Σ z ∇gaps = 0, r = 0 and gaps × z = μ."""

    def __init__(self, form: SlackForm, here: Trial, y: Vector, z: Vector) -> None:
        self.form, self.here, self.y, self.z = form, here, y, z
        self.gradient = form.gradient(here.point)
        self.slope = self.gradient + form.transposed(here.point, y)
        self.dual_residual = self.slope - form.pull(z)
        self.products = here.gaps * z
        self.complementarity = form.average(self.products)
        sizes = (self.dual_residual, here.residual, y, z)
        dual, self.primal_error, *largest = form.space.max_each(
            [np.abs(v).max(initial=0.0) for v in sizes]
        ).tolist()
        self._multiplier_scale = max(1.0, max(largest) / _LARGE_MULTIPLIERS)
        self.dual_error: float = dual / self._multiplier_scale

    def error(self, mu: float = 0.0) -> float:
        """E_μ of Wächter and Biegler (2006)."""
        off_centre = self.form.space.max(np.abs(self.products - mu)) / self._multiplier_scale
        return max(self.dual_error, self.primal_error, off_centre)

    def diagonal(self) -> Vector:
        """Σ, the curvature of the barrier."""
        return self.form.sum_at_entries(self.z / self.here.gaps)

    def direction(
        self,
        system: NewtonSystem,
        mu: float,
        correction: Vector | float = 0.0,
        residual: Vector | None = None,
    ) -> Direction:
        """Towards gaps × z = μ - `correction`, and to remove `residual` in place of r."""
        form, gaps = self.form, self.here.gaps
        q = self.slope + mu * form.barrier_gradient(gaps) + form.pull(correction / gaps)
        dw, dy = system.solve(q, self.here.residual if residual is None else residual)
        along = form.along_gaps(dw)
        return Direction(dw, along, dy, (mu - correction - self.z * along) / gaps - self.z)

    def longest_steps(self, direction: Direction, fraction: float) -> tuple[float, float]:
        """The primal and the dual step that the fraction-to-the-boundary rule allows."""
        longest = self.form.longest_step
        return longest(self.here.gaps, direction.gaps, fraction), longest(
            self.z, direction.z, fraction
        )

    def iterate(self) -> Iterate:
        return Iterate(self.here.w, self.here.gaps, self.y, self.z)


def boundary_fraction(error: float) -> float:
    return min(max(_LEAST_FRACTION, 1 - error), _MOST_FRACTION)
