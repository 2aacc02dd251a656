"""Newton's equations, with the gaps and their multipliers eliminated.

    (P + Θ + ρ) dx + Aᵀ dy = ...          Θ is the sum of z / gap over an entry's sides
    A dx - (1 / Θ + δ) dy = ...

ρ and δ make the matrix quasi-definite, whatever the ranks of P and A. They are those of a proximal
method whose centre is the iterate (Friedlander and Orban 2012), and so do not move the solution.
"""

from collections import Counter

import attrs
import numpy as np

from tao_constrained.qpip.program import Iterate, Program, Residuals
from taofw.plugin import Factorization, Vector

# Relative to the sizes of the iterates. With pivots, the least can be a few hundred roundings.
_FIRST, _LEAST, _MOST = 1e-10, 1e-13, 1e-1
_GROWTH, _DECAY = 30.0, 0.3  # While the matrix is singular, one factorization in four is lost.


@attrs.define
class Regularization:
    level: float = _FIRST
    """ρ and δ, relative to the sizes of the primal and the dual iterate."""


class NewtonSystem:
    """Holds the factors of one matrix at a time."""

    def __init__(
        self, program: Program, factors: Factorization, counts: Counter[str], precision: float
    ) -> None:
        """A regularization below the `precision` of the data would let their rounding steer."""
        self._least = max(_LEAST, precision / 10)
        self.program, self._factors, self._counts = program, factors, counts
        self._latest: tuple[Iterate, Residuals] | None = None

    def residuals(self, at: Iterate) -> Residuals:
        """The latest are kept."""
        if self._latest is None or self._latest[0] is not at:
            self._latest = at, self.program.residuals(at)
        return self._latest[1]

    def factor(self, weights: Vector, regularization: Regularization, balance: float) -> bool:
        """With Θ = `weights`. `balance` is the size of the dual iterate over that of the primal."""
        regularization.level = max(self._least, _DECAY * regularization.level)
        while regularization.level < _MOST:
            level = regularization.level
            if self.excess_of_negatives(weights, level * balance, level / balance) == 0:
                return True
            regularization.level *= _GROWTH
        return False

    def excess_of_negatives(self, weights: Vector, rho: Vector | float, delta: float) -> int | None:
        """Factor, and count the negative eigenvalues beyond one a row; None if it is singular."""
        program, n = self.program, self.program.n
        self._yield = np.divide(1, weights[n:], out=0 * weights[n:], where=weights[n:] > 0)
        primal = np.where(program.moves, weights[:n] + rho, 1.0)
        dual = np.where(program.limited, self._yield + program.softness + delta, 1.0)
        self._counts["factorizations"] += 1
        inertia = self._factors.factor(program.kkt.shifted(np.concatenate((primal, -dual))))
        return None if inertia is None or inertia.zero else inertia.negative - program.rows

    def solve(self, forces: Vector, equations: Vector) -> tuple[Vector, Vector]:
        """dv and dy, for `forces` on the entries of v and the residuals of the `equations`."""
        n = self.program.n
        rhs = np.concatenate((forces[:n], self._yield * forces[n:] - equations))
        solution = self._factors.solve(rhs)
        dy = solution[n:].copy()
        solution[n:] = self._yield * (forces[n:] + dy)
        return solution, dy

    def direction(self, at: Iterate, residuals: Residuals, change: Vector) -> Iterate:
        """The step that removes the residuals, and adds `change` to each gap times z."""
        program = self.program
        pushes = program.signs * (change - at.z * residuals.gaps) / at.gaps
        dv, dy = self.solve(program.total(pushes) - residuals.dual, residuals.equations)
        gaps = program.signs * dv[program.owners] + residuals.gaps
        return Iterate(dv[: program.n], dy, gaps, (change - at.z * gaps) / at.gaps)
