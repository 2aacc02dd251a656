"""The adaptive barrier rule of Nocedal, Wächter and Waltz (2009).

While the iterates make progress, each chooses its own μ by Mehrotra's probe. Otherwise μ stands
until its barrier problem is solved, as with Fiacco and McCormick.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from tao_constrained.pdipm.filter import MARGIN, Filter
from tao_constrained.pdipm.newton import Candidate, Conditions, boundary_fraction
from tao_constrained.pdipm.slack_form import Direction
from tao_constrained.pdipm.system import NewtonSystem

_SOLVED, _FALL, _POWER = 10.0, 0.2, 1.5  # κ_ε, κ_μ and θ_μ of Wächter and Biegler (2006).
_HELD_SHARE = 0.8  # Of the mean product, as in the paper.
_LEAST_SHARE = 1e-6  # σ_min of the paper.
_GUARD = 1e-2  # μ keeps above this share of the other errors, to the power θ_μ; found by trial.
_LONG = 0.5  # A step for which the correction has evidently done no harm.
_LEAST = 1e-100  # Far below any tolerance, and its square does not underflow.


@attrs.define(eq=False)
class Barrier:
    mu: float
    is_adaptive: bool
    is_free: bool
    progress: Filter = attrs.Factory(Filter)
    """Of f itself, where the line search's filter is of the barrier function."""

    def review(self, now: Conditions) -> None:
        """Choose between the two modes, and lower a μ whose problem is solved."""
        violation, f = now.here.violation, now.here.point.fun / now.form.scales.f
        margin = MARGIN * min(1.0, now.error())
        advanced = self.progress.accepts(violation + margin, f + margin)
        is_solved = now.error(self.mu) <= _SOLVED * self.mu
        if self.is_adaptive and advanced:
            self.is_free = True
            self.progress.add(violation, f)
        elif self.is_free:
            self.hold(now)
        elif is_solved:
            self.mu = max(min(_FALL * self.mu, self.mu**_POWER), _LEAST)

    def hold(self, now: Conditions) -> None:
        self.is_free, self.mu = False, max(_HELD_SHARE * now.complementarity, _LEAST)

    def choose(self, now: Conditions, system: NewtonSystem) -> Iterator[Candidate]:
        """Set μ, and return the directions to try."""
        if not (self.is_free and now.form.bounds):
            return iter([Candidate(now.direction(system, self.mu))])
        affine, mean = now.direction(system, 0.0), now.complementarity
        share = min(_mean_after(now, affine, *now.longest_steps(affine, 1.0)) / mean, 1.0)
        # If μ outruns the other errors, the iterates cling to bounds that they must still leave.
        infeasibility = np.float64(max(now.primal_error, now.dual_error))
        least = min(_FALL * mean, float(_GUARD * infeasibility**_POWER))
        self.mu = max(max(share**3, _LEAST_SHARE) * mean, least, _LEAST)
        return _with_corrector(now, system, self.mu, affine)


def _with_corrector(
    now: Conditions, system: NewtonSystem, mu: float, affine: Direction
) -> Iterator[Candidate]:
    """Mehrotra's corrected direction if it promises more, and then Newton's own."""
    correction = affine.gaps * affine.z
    corrected = now.direction(system, mu, correction)
    if min(now.longest_steps(corrected, 1.0)) >= _LONG:  # That spares a solve.
        yield Candidate(corrected, correction)
        yield Candidate(now.direction(system, mu))
        return
    plain = now.direction(system, mu)
    if _quality(now, corrected) < _quality(now, plain):
        yield Candidate(corrected, correction)
    yield Candidate(plain)


def _mean_after(now: Conditions, direction: Direction, primal: float, dual: float) -> float:
    gaps, z = now.here.gaps + primal * direction.gaps, now.z + dual * direction.z
    return max(now.form.average(gaps * z), 0.0)


def _quality(now: Conditions, direction: Direction) -> float:
    """The error in the conditions after the longest step, as their linearization predicts it."""
    primal, dual = now.longest_steps(direction, boundary_fraction(now.error()))
    left = (1 - primal) * now.primal_error + (1 - dual) * now.dual_error
    return float(np.nan_to_num(left + _mean_after(now, direction, primal, dual), nan=np.inf))
