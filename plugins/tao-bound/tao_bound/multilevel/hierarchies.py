"""The hierarchy of the present matrix: a new one, or that of the last solve if it still holds."""

import zlib

import attrs
import numpy as np

from taofw.plugin import Hierarchy, Mask, Operator, QuadraticProblem


@attrs.frozen(eq=False)
class Coarsened:
    """A hierarchy, and enough of its origin to tell whether a later solve can use it."""

    hierarchy: Hierarchy
    fixed: Mask
    checksums: tuple[int, int]
    """Of the products of the matrix, and of the hierarchy, with a fixed vector."""

    @staticmethod
    def of(problem: QuadraticProblem, fixed: Mask) -> "Coarsened":
        with problem.counters.timing("coarsening"):
            hierarchy = problem.matrix.hierarchy(fixed)
        return Coarsened(hierarchy, fixed, _checksums(problem.matrix, hierarchy))

    def serves(self, matrix: Operator, fixed: Mask) -> bool:
        # Arrays that the hierarchy shares with the user may have been overwritten.
        same = self.checksums == _checksums(matrix, self.hierarchy)
        return matrix.space.all(same and np.array_equal(self.fixed, fixed))


def _checksums(matrix: Operator, hierarchy: Hierarchy) -> tuple[int, int]:
    noise = matrix.space.noise()
    return zlib.crc32(matrix.multiply(noise).data), zlib.crc32(hierarchy.multiply(noise).data)
