"""Newton's equations for w and y, with the inertia correction of Wächter and Biegler (2006).

    (H + diag(Σ) + δ) dw + Aᵀ dy = -q        A = [J, -I] is the Jacobian of r
    A dw - softness dy = -r

The slacks are eliminated. Terms of low rank stay outside the factors, by Woodbury's formula.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from tao_constrained.pdipm.condensing import KktFactors
from tao_constrained.pdipm.slack_form import SlackForm
from taofw.plugin import Vector

# Their algorithm IC.
_FIRST, _LEAST, _MOST = 1e-4, 1e-40, 1e40
_FIRST_GROWTH, _GROWTH, _DECAY = 100.0, 8.0, 1 / 3
_FAR_ABOVE = 1e5  # A δ that has grown by so much has nothing to do with the last one.
DEPENDENT = 1e-10  # The softness of equations that depend on each other.


class Hessian(NamedTuple):
    """rows + diag(shift) + Σ signs[k] factors[k] factors[k]ᵀ, on this rank's variables."""

    rows: Any = None
    shift: Vector | float = 0.0
    factors: Vector = np.empty((0, 0))
    signs: Vector = np.empty(0)


@attrs.define(eq=False)
class Corrections:
    """What earlier matrices needed."""

    last_shift: float = 0.0
    """The latest δ that was not zero."""
    shift: float = 0.0
    least_shift: float = 0.0
    """After a direction that was far too long, as Levenberg would."""


class NewtonSystem:
    """Holds the factors of one matrix at a time."""

    def __init__(self, form: SlackForm, factors: KktFactors) -> None:
        self._form, self._factors = form, factors

    def factor(
        self,
        hessian: Hessian,
        jacobian: Any,
        diagonal: Vector,
        corrections: Corrections,
        softness: Vector | float = 0.0,
    ) -> bool:
        """Raise δ until the step is one of descent along the constraints; False if none does."""
        shift, extra, has_rows = (
            corrections.least_shift,
            0.0,
            self._form.problem.constraints.space.size > 0,
        )
        equations = ~self._form.moves[self._form.n :]
        while shift < _MOST:
            excess = self._factor(hessian, jacobian, diagonal + shift, softness + extra * equations)
            if excess == 0:
                corrections.shift, corrections.last_shift = shift, shift or corrections.last_shift
                return True
            if has_rows and not extra and (excess is None or excess < 0):
                extra = DEPENDENT
            else:
                shift = _raised(shift, corrections.last_shift)
        return False

    def solve(self, q: Vector, r: Vector) -> tuple[Vector, Vector]:
        """dw and dy."""
        form, n = self._form, self._form.n
        q = q * form.moves
        solution = self._factors.solve(-np.concatenate((q[:n], r + q[n:] * self._yield)))
        if self._update is not None:
            factors, images, capacitance = self._update
            weights = form.space.sum_each(factors @ solution[:n])
            solution -= np.linalg.solve(capacitance, weights) @ images
        dy = solution[n:]
        return np.concatenate((solution[:n], (dy - q[n:]) * self._yield)) * form.moves, dy

    def _factor(
        self, hessian: Hessian, jacobian: Any, diagonal: Vector, softness: Vector
    ) -> int | None:
        """The number of negative eigenvalues beyond those of the rows; None if it is singular."""
        form, n = self._form, self._form.n
        self._yield = form.moves[n:] / np.where(form.moves[n:], diagonal[n:], 1.0)
        primal = np.where(form.moves[:n], diagonal[:n] + hessian.shift, 1.0)
        dual = np.where(form.limited, self._yield + softness, 1.0)
        if (excess := self._factors.factor(hessian.rows, jacobian, primal, dual)) is None:
            return None
        self._update: tuple[Vector, Vector, Vector] | None = None
        if not hessian.signs.size:
            return excess
        factors, zeros = hessian.factors, np.zeros_like(dual)
        images = np.array([self._factors.solve(np.concatenate((u, zeros))) for u in factors])
        capacitance = np.diag(hessian.signs) + form.space.sum_each(factors @ images[:, :n].T)
        if not np.isfinite(capacitance).all() or not np.linalg.slogdet(capacitance).sign:
            return None
        self._update = factors, images, capacitance
        # Haynsworth's additivity of inertia.
        positive = np.count_nonzero(np.linalg.eigvalsh(capacitance) > 0)
        return excess + int(positive - np.count_nonzero(hessian.signs > 0))


def _raised(shift: float, last: float) -> float:
    """The next δ to try, given the `last` one that served."""
    if not shift:
        return max(_LEAST, _DECAY * last) if last else _FIRST
    return shift * (_GROWTH if shift < _FAR_ABOVE * last else _FIRST_GROWTH)
