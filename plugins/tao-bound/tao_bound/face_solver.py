"""Linear systems on the variables of a face, in terms of full vectors."""

import attrs
import numpy as np

from taofw.plugin import KSP, Goal, Mask, Operator, Restriction, Solution, SubsetOptions, Vector


class FaceSolver:
    """Keeps the reduced matrix and its preconditioner for as long as the face stays the same."""

    def __init__(self, matrix: Operator, ksp: KSP, subset: SubsetOptions | None = None) -> None:
        self._matrix, self._ksp, self._subset = matrix, ksp, subset or SubsetOptions()
        self._reduced: Restriction | None = None

    def _restricted(self, face: Mask) -> Restriction:
        matrix = self._matrix
        if matrix.dense is not None and matrix.space.all(face):  # That needs no copy.
            return Restriction(matrix, face, matrix.space)
        return matrix.restrict(face, self._subset.subset_type)

    def solve_on(self, face: Mask, rhs: Vector, goal: Goal, *, counted: bool = True) -> Solution:
        """The solution is zero outside `face`."""
        reduced = self._reduced
        if reduced is None or self._matrix.space.any(face != reduced.free):
            self._reduced = None  # An interrupted set-up must not pass for a finished one.
            reduced = self._restricted(face)
            self._ksp.prepare(reduced.operator)
            self._reduced = reduced
        if isinstance(goal.weights, np.ndarray):
            goal = attrs.evolve(goal, weights=reduced.gather(goal.weights))
        solution = self._ksp.solve(reduced.gather(rhs), goal, counted=counted)
        flat = solution.flat_direction
        return attrs.evolve(
            solution,
            step=reduced.scatter(solution.step),
            flat_direction=None if flat is None else reduced.scatter(flat),
        )
