"""What a method may ask of a multigrid hierarchy, on one process or many."""

import abc

from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Vector


class Hierarchy(Operator):
    """A symmetric matrix A with its coarser versions, from `Operator.hierarchy`.

    With P the interpolation and D the 0/1 diagonal of the current face, `coarser` is the
    hierarchy of Pᵀ D A D P. The face starts as all variables. Every result depends on the
    present face alone, not on those before it. All methods are collective, and one that
    returns a vector returns a new array.
    """

    coarser: "Hierarchy | None" = None
    """None on the coarsest level, and where coarsening does not pay."""
    nests = True
    """Whether coarse variables are values like the fine ones, so that `sample` has a meaning."""

    def adopt(self, matrix: Operator) -> bool:
        """Take another A with entries in the same places, and keep P; False if it cannot.

        The coarser levels follow at the next `truncate`.
        """
        return False

    @abc.abstractmethod
    def interpolate(self, coarse: Vector) -> Vector:
        """P v. Coarse entries are values of the same kind as the fine ones near them."""

    @abc.abstractmethod
    def accumulate(self, fine: Vector) -> Vector:
        """Pᵀ v: a gradient on the coarser level."""

    @abc.abstractmethod
    def sample(self, fine: Vector) -> Vector:
        """The values of `fine` at the coarse variables: a bound on the coarser level."""

    @abc.abstractmethod
    def relax(self, x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> None:
        """Update `x` and its gradient by projected Gauss-Seidel, forward and then backward.

        The face plays no part, and a convex objective does not increase.
        """

    @abc.abstractmethod
    def truncate(self, free: Mask | None) -> None:
        """Make `free` the face, None for all variables. The coarser levels' faces are reset."""

    @abc.abstractmethod
    def multiply_on_face(self, v: Vector) -> Vector:
        """D A v for a `v` that is zero outside the face."""

    @abc.abstractmethod
    def cycle(self, residual: Vector) -> Vector:
        """One V-cycle: a symmetric positive semidefinite stand-in for the inverse of D A D.

        The result is zero outside the face, and where the diagonal is not positive.
        """
