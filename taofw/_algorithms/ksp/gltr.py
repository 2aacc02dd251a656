"""The generalized Lanczos trust-region method (Gould, Lucidi, Roma and Toint 1999).

Where Steihaug's path ends at the boundary, this goes on: in the Lanczos basis the operator is
tridiagonal and the region a ball, and that small problem is solved exactly.

A small system keeps its basis and keeps it orthogonal, so that n steps solve it however badly
it is conditioned. A large one generates the basis a second time, and so needs a few vectors only.
"""

import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from taofw._algorithms.ksp.stcg import SteihaugToint
from taofw._algorithms.ksp.tridiagonal import Minimizer, minimize_in_ball
from taofw._linalg.space import EPSILON, Vector
from taofw._plugins.linear_solver import Goal, Outcome, Solution

_SMALL = 500  # The whole basis then takes 4 MB.
_STEPS_ON_BOUNDARY = 50  # Beyond Steihaug's point; each costs a large system two products.


@attrs.frozen(eq=False)
class _Column:
    """A basis vector, with its entries in the tridiagonal matrix."""

    vector: Vector
    diagonal: float
    coupling: float
    """To the next vector; NaN after a breakdown."""
    leak: float
    """The norm of the residual that a unit of this vector leaves outside the basis."""


class GeneralizedLanczos(SteihaugToint):
    """The Lanczos method, which goes on minimizing along the trust-region boundary."""

    def iterate(self, rhs: Vector, goal: Goal) -> Solution:
        size, goal = self.operator.space.size, attrs.evolve(goal, weights=None)
        if goal.radius in (0.0, math.inf):
            return super().iterate(rhs, goal)
        if size <= _SMALL:
            exact = self._minimize(rhs, goal, min(size, goal.max_iterations))
            return exact or super().iterate(rhs, goal)
        truncated = super().iterate(rhs, goal)
        if truncated.outcome not in (Outcome.BOUNDARY, Outcome.NEGATIVE_CURVATURE):
            return truncated
        steps = min(truncated.iterations + _STEPS_ON_BOUNDARY, goal.max_iterations)
        better = self._minimize(rhs, goal, steps)
        return better if better and better.decrease >= truncated.decrease else truncated

    def _minimize(self, rhs: Vector, goal: Goal, steps: int) -> Solution | None:
        """The minimizer in a Krylov space of at most `steps` dimensions; None on a breakdown."""
        small = self.operator.space.size <= _SMALL
        _, length, size = self._smooth(rhs)
        if not (0 < length < math.inf and steps):
            return None
        diagonal: list[float] = []
        couplings: list[float] = []
        kept: list[_Column] = []
        next_test, gained = 1, 0.0
        for count, column in enumerate(self._lanczos(rhs, small), 1):
            if not math.isfinite(column.diagonal + column.coupling):
                return None
            diagonal.append(column.diagonal)
            couplings.append(column.coupling)
            kept += [column] * small
            if count < min(next_test, steps) and column.coupling:
                continue
            next_test = count + 1 + count // 4  # A test costs O(count²).
            best = minimize_in_ball(diagonal, couplings[:-1], length, goal.radius)
            solved = column.leak * abs(best.coordinates[-1]) <= goal.rtol * size
            solved |= best.decrease - gained < goal.diminishing * best.decrease
            gained = best.decrease
            # The hard case: a second Krylov space may hold curvature that the first cannot see.
            exploring = small and couplings.count(0.0) == 1
            if count == steps or (solved and not exploring):
                break
        solved |= count == self.operator.space.size
        basis = iter(kept) if small else self._lanczos(rhs, small)
        return self._assemble(best, itertools.islice(basis, count), solved)

    def _assemble(self, best: Minimizer, basis: Iterator[_Column], solved: bool) -> Solution:
        space = self.operator.space
        step, ritz = space.zeros(), space.zeros()
        for column, along, across in zip(basis, best.coordinates, best.eigenvector, strict=True):
            step += along * column.vector
            ritz += across * column.vector
        outcome = Outcome.CONVERGED if solved else Outcome.MAX_ITERATIONS
        if best.on_boundary:
            outcome = Outcome.BOUNDARY if best.eigenvalue > 0 else Outcome.NEGATIVE_CURVATURE
        return Solution(
            step,
            outcome,
            iterations=best.coordinates.size,
            norm=math.hypot(*best.coordinates),
            decrease=best.decrease,
            # The Rayleigh quotient, which is about the operator and not its preconditioned form.
            smallest_eigenvalue=best.eigenvalue / (space.dot(ritz, ritz) or math.nan),
            flat_direction=ritz if outcome is Outcome.NEGATIVE_CURVATURE else None,
        )

    def _lanczos(self, rhs: Vector, orthogonalize: bool) -> Iterator[_Column]:
        """Vectors q that are orthonormal in the preconditioner P; w stands for P q."""
        space = self.operator.space
        shape = (space.size if orthogonalize else 0, space.local_size)
        all_q, all_w = np.empty(shape), np.empty(shape)

        def purge(v: Vector, count: int) -> Vector:
            for _ in range(2 * orthogonalize):
                v -= space.sum_each(all_q[:count] @ v) @ all_w[:count]
            return v

        residual, w, coupling = rhs, space.zeros(), 0.0
        smoothed, length, _ = self._smooth(residual)
        for count in itertools.count(1):
            q, w, last_w = smoothed / length, residual / length, w
            if orthogonalize:
                all_q[count - 1], all_w[count - 1] = q, w
            residual = self.operator.multiply(q)
            residual -= coupling * last_w
            diagonal = space.dot(q, residual)
            residual -= diagonal * w
            smoothed, length, leak = self._smooth(purge(residual, count))
            invariant = length <= 8 * EPSILON * (abs(diagonal) + coupling) or count == len(all_q)
            coupling = 0.0 if invariant else length
            yield _Column(q, diagonal, coupling, 0.0 if invariant else leak)
            if invariant:
                residual = purge(space.noise(count), count)
                smoothed, length, _ = self._smooth(residual)

    def _smooth(self, residual: Vector) -> tuple[Vector, float, float]:
        """P⁻¹ r, with √(rᵀ P⁻¹ r) (NaN if P is indefinite) and the norm that `rtol` tests."""
        smoothed = self.preconditioner.apply(residual)
        square, product = self.operator.space.dots((residual, residual), (residual, smoothed))
        length = math.sqrt(product) if product >= 0 else math.nan
        return smoothed, length, math.sqrt(square) if self.problem.metric.is_euclidean else length
