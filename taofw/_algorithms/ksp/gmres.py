"""Restarted GMRES (Saad and Schultz 1986).

The preconditioner is applied on the right, so the residual that is minimized and tested is the
true one. Classical Gram-Schmidt, done twice, takes three messages an iteration however long the
basis is.
"""

import math

import attrs
import numpy as np

from taofw._linalg.space import EPSILON, Vector
from taofw._options.declare import Options, option
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Preconditioner, Solution
from taofw._plugins.setup import Setup

_STAGNANT = 0.999  # At this rate one digit would take over 2,000 restarts.


@attrs.frozen
class GmresOptions(Options):
    """GMRES."""

    prefix = "tao_gmres"

    restart: int = option(30, "Basis vectors kept before a restart", within="[1, inf)")


class Gmres(KSP):
    """Restarted GMRES, for systems that need not be symmetric or definite."""

    option_classes = (GmresOptions,)

    def __init__(self, setup: Setup, preconditioner: Preconditioner) -> None:
        super().__init__(setup, preconditioner)
        self.restart = setup.read(GmresOptions).restart

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        space = self.operator.space
        step, residual, norm, done = space.zeros(), rhs, space.norm(rhs), 0
        target = goal.rtol * norm
        while not norm <= target < math.inf:
            if done >= goal.max_iterations:
                return Solution(step, Outcome.MAX_ITERATIONS, done)
            length = min(self.restart, space.size, goal.max_iterations - done)
            correction, used = self._cycle(residual, norm, target, length)
            done += used
            improved = step + correction
            residual = rhs - self.operator.multiply(improved)
            before, norm = norm, space.norm(residual)
            if norm < before:
                step = improved
            if not (norm <= target < math.inf or norm < _STAGNANT * before):
                out_of_time = done >= goal.max_iterations and norm < math.inf
                ending = Outcome.MAX_ITERATIONS if out_of_time else Outcome.BREAKDOWN
                return Solution(step, ending, done)
        return Solution(step, Outcome.CONVERGED, done)

    def _cycle(self, residual: Vector, norm: float, target: float, most: int) -> tuple[Vector, int]:
        """The best correction in a Krylov space of `most` dimensions or fewer, and their number."""
        space = self.operator.space
        basis = np.empty((most + 1, space.local_size))
        basis[0] = residual / norm
        fit = _LeastSquares(norm)
        for k in range(1, most + 1):
            image = self.operator.multiply(self.preconditioner.apply(basis[k - 1]))
            column = np.zeros(k)
            for _ in range(2):
                overlap = space.sum_each(basis[:k] @ image)
                image -= overlap @ basis[:k]
                column += overlap
            height = space.norm(image)
            if not fit.add(column.tolist(), height) or fit.misfit <= target:
                break
            basis[k] = image / height
        weights = fit.solve()
        return self.preconditioner.apply(weights @ basis[: weights.size]), k


class _LeastSquares:
    """min ‖norm e₁ - H y‖ for a Hessenberg H that grows by columns, rotated to a triangle."""

    def __init__(self, norm: float) -> None:
        self._columns: list[list[float]] = []
        self._rotations: list[tuple[float, float]] = []
        self._rhs = [norm]

    @property
    def misfit(self) -> float:
        return abs(self._rhs[-1])

    def add(self, column: list[float], below: float) -> bool:
        """Append a column, unless it depends on the earlier ones or is not finite."""
        for i, (cosine, sine) in enumerate(self._rotations):
            upper, lower = column[i : i + 2]
            column[i : i + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        pivot = math.hypot(column[-1], below)
        if not pivot > 16 * EPSILON * math.hypot(*column, below):
            return False
        cosine, sine = column[-1] / pivot, below / pivot
        self._rotations.append((cosine, sine))
        self._columns.append([*column[:-1], pivot])
        self._rhs[-1:] = cosine * self._rhs[-1], -sine * self._rhs[-1]
        return True

    def solve(self) -> Vector:
        weights = np.array(self._rhs[:-1])
        for i, column in reversed(list(enumerate(self._columns))):
            weights[i] /= column[i]
            weights[:i] -= weights[i] * np.array(column[:i])
        return weights
