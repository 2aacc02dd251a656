"""Where the multilevel method gets the hierarchy of its matrix."""

import zlib

import numpy as np

from taofw.plugin import Hierarchy, Mask, Operator, QuadraticProblem


class Hierarchies:
    """Builds one for each matrix, unless that of the last solve is the same."""

    latest: Hierarchy | None = None
    is_borrowed = False
    """Whether the interpolation of `latest` was made for another matrix."""

    def provide(self, problem: QuadraticProblem, fixed: Mask) -> Hierarchy:
        if self.latest is None or not self._serves(problem.matrix, self.latest, fixed):
            self.latest = None  # The old must not take up memory beside the new.
            hierarchy = self.build(problem, fixed)
            self._origin = fixed, _checksums(problem.matrix, hierarchy)
            self.latest = hierarchy
        return self.latest

    def build(self, problem: QuadraticProblem, fixed: Mask) -> Hierarchy:
        with problem.counters.timing("coarsening"):
            return problem.matrix.hierarchy(fixed)

    def observe(self, cycles: float) -> None:
        """Learn how many cycles a digit has taken."""

    def _serves(self, matrix: Operator, hierarchy: Hierarchy, fixed: Mask) -> bool:
        # Arrays that the hierarchy shares with the user may have been overwritten.
        same = self._origin[1] == _checksums(matrix, hierarchy)
        return matrix.space.all(same and np.array_equal(self._origin[0], fixed))


def _checksums(matrix: Operator, hierarchy: Hierarchy) -> tuple[int, int]:
    noise = matrix.space.noise()
    return zlib.crc32(matrix.multiply(noise).data), zlib.crc32(hierarchy.multiply(noise).data)
