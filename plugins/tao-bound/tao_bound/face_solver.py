"""Linear systems on the variables of a face, in terms of full vectors."""

import attrs
import numpy as np

from taofw.plugin import (
    KSP,
    LINEAR_TIME,
    Goal,
    Mask,
    Operator,
    Restriction,
    Solution,
    SubsetType,
    Vector,
)


class FaceSolver:
    """Keeps the reduced matrix and its preconditioner for as long as the face stays the same."""

    def __init__(self, matrix: Operator, ksp: KSP, subset_type: SubsetType = "local") -> None:
        self._matrix, self._ksp, self._subset_type = matrix, ksp, subset_type
        self._reduced: Restriction | None = None

    def solve_on(self, face: Mask, rhs: Vector, goal: Goal) -> Solution:
        """The solution is zero outside `face`. Its iterations are for the caller to count."""
        reduced = self._reduced
        if reduced is None or self._matrix.space.any(face != reduced.free):
            self._reduced = None  # An interrupted set-up must not pass for a finished one.
            reduced = self._matrix.restrict(face, self._subset_type)
            self._ksp.prepare(reduced.operator)
            self._reduced = reduced
        if isinstance(goal.weights, np.ndarray):
            goal = attrs.evolve(goal, weights=reduced.gather(goal.weights))
        with self._ksp.problem.ledger.timing(LINEAR_TIME):
            solution = self._ksp.iterate(reduced.gather(rhs), goal)
        flat = solution.flat_direction
        return attrs.evolve(
            solution,
            step=reduced.scatter(solution.step),
            flat_direction=None if flat is None else reduced.scatter(flat),
        )
