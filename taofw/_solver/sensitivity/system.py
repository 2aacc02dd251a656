"""The linear system of the unknowns that no bound holds, and the proof that it is regular."""

import functools
import math

import numpy as np

from taofw._errors import SensitivityError
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._solver.sensitivity.conditions import Linearized
from taofw._solver.sensitivity.dominance import is_definite_by_dominance
from taofw._solver.sensitivity.inverse import Inverse, UnsolvedError
from taofw._solver.sensitivity.solvers import FallbackSolvers

MOST_ERROR = 1e-2  # A system that leaves fewer digits counts as singular.
_SAMPLES = 3  # One random error may leave an unknown alone by chance, but three hardly do.
_MOST_REFINEMENTS = 3  # They run out only where an entry should be zero, or on a singular matrix.
_REFINED = 1e-8  # After a correction of this share, about its square is left.


class ReducedSystem:
    """Solves by the first of several solvers that works. Vectors are full, and zero where held."""

    def __init__(self, conditions: Linearized, free: Mask, solvers: FallbackSolvers) -> None:
        self.free, self._conditions, self._space = free, conditions, conditions.space
        self._is_empty = not self._space.any(free)
        self._is_definite = conditions.system.minimizes and conditions.system.constraints is None
        self._weakest = self._image = np.empty(0)
        self.error = self.roughness = EPSILON
        """Relative errors: of a solution, by estimate, and of a rough one."""
        self._solvers = solvers.for_face(conditions, free)
        if not self._is_empty:
            self._take_next_solver(UnsolvedError(""))

    @functools.cached_property
    def blur(self) -> Vector:
        """What the error of the slope does to the solution: entrywise, the largest of samples."""
        count = 1 if self.roughness > EPSILON else _SAMPLES
        errors = map(self._conditions.sample_error, range(count))
        samples = np.array([self.solve(error, rough=True) for error in errors])
        return np.asarray(np.abs(samples).max(axis=0))

    def solve(self, rhs: Vector, *, transposed: bool = False, rough: bool = False) -> Vector:
        while True:
            try:
                return self._solve(rhs, transposed, rough)
            except UnsolvedError as failure:
                self._take_next_solver(failure)

    def drift(self, other: Linearized) -> float:
        """By what share a solution would change with the matrix of `other`."""
        if self._is_empty:
            return 0.0
        change = self.solve(other.matrix.multiply(self._weakest) - self._image, rough=True)
        return self._conditions.size_of(change)

    def _solve(self, rhs: Vector, transposed: bool = False, rough: bool = False) -> Vector:
        rhs = rhs * self.free
        size = self._space.max(np.abs(rhs))
        if not size > 0:
            return rhs
        rhs /= size  # Lest the squares in an iteration underflow.
        solution = self._inverse.solve(rhs, transposed, rough)
        if self._inverse.tolerance == EPSILON and not self._is_definite:
            self._refine(solution, rhs, transposed)
        solution *= size
        return solution

    def _refine(self, solution: Vector, rhs: Vector, transposed: bool) -> None:
        """An indefinite matrix has many balancings, and its factors may be exact only in theirs."""
        matrix, space = self._conditions.matrix, self._space
        multiply = matrix.multiply_transposed if transposed else matrix.multiply
        for _ in range(_MOST_REFINEMENTS):
            correction = self._inverse.solve(
                (rhs - multiply(solution)) * self.free, transposed, False
            )
            solution += correction
            if space.all(np.abs(correction) <= _REFINED * np.abs(solution)):
                return

    def _take_next_solver(self, failure: UnsolvedError) -> None:
        for make in self._solvers:
            try:
                self._inverse: Inverse = make()
                self.roughness = self._inverse.roughness
                self.error = self._probe()
                return
            except UnsolvedError as found:
                failure = found
                if found.is_final:
                    break
        raise singular(self._conditions, str(failure))

    def _probe(self) -> float:
        """The error of a solution, from one step of inverse iteration.

        A product cannot show it: iterations converge on a singular system that has a solution.
        """
        conditions, space, inverse = self._conditions, self._space, self._inverse
        is_exact = conditions.is_linear and conditions.accuracy == EPSILON
        if inverse.is_multigrid and is_exact and is_definite_by_dominance(conditions, self.free):
            return inverse.tolerance
        rhs = space.noise(13) / conditions.scales[0]
        weakest = self._solve(rhs)
        size = conditions.size_of(weakest)
        self._weakest = weakest = weakest / size
        self._image = conditions.matrix.multiply(weakest)
        # Rounding at its worst, and the other errors of the entries at random.
        errors = EPSILON * np.sign(weakest) + conditions.system.accuracy * space.noise(14)
        errors *= conditions.magnitudes.multiply(np.abs(weakest))
        error = conditions.size_of(self._solve(rhs / size - self._image + errors, rough=True))
        if not (error <= MOST_ERROR and math.isfinite(size)):
            raise UnsolvedError(
                "the error of its entries would change the first digits of a derivative"
            )
        return max(error, EPSILON)


def singular(conditions: Linearized, evidence: str) -> SensitivityError:
    model = conditions.system
    causes = "the solution is not isolated, or " + (
        "the Jacobian has lost rank there"
        if not model.minimizes
        else "it is no strict minimum with positive curvature"
    )
    if model.constraints is not None:
        causes += ", or the active constraints and bounds depend on each other"
    return SensitivityError(
        f"the solution has no derivative that can be trusted, since its linearized system is "
        f"singular or nearly so ({evidence}): {causes}"
    )
