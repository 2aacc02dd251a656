"""Smoothing and the V-cycle, for any back end that supplies the transfers between levels.

Each rank sweeps its own rows while the other ranks' entries stand still. Adding the size of
those couplings to the diagonal keeps such sweeps convergent (Baker, Falgout, Kolev and Yang,
"Multigrid smoothers for ultraparallel computing", 2011).
"""

import abc

import numpy as np

from taofw._linalg.multigrid import kernels
from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.space import Space, Vector

COARSEST_SIZE = 3
"""One pair of sweeps serves as the solver for this many variables."""
MOST_KEPT = 0.8
"""Coarsening that keeps a larger share of the variables does not pay."""
MOST_FILL = 2.5
"""Nor does a coarse matrix with this many times the entries of the one above it."""

_DOMINANT = 0.8


class Level(Hierarchy):
    """`rows` are this rank's block of the matrix, and `weight` their Gauss-Seidel factors."""

    coarser: "Level | None" = None

    def __init__(self, space: Space, rows: kernels.Rows, weight: Vector) -> None:
        super().__init__(space)
        self.rows = rows
        self.weight = weight
        self.face_weight = weight.copy()
        """`weight` on the face, and zero outside it."""
        self._residual = space.empty()

    @abc.abstractmethod
    def _correct(self, coarser: "Level", residual: Vector, x: Vector) -> None:
        """x += D P (the coarser level's cycle of Pᵀ D residual)."""

    def relax(self, x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> None:
        for backward in (False, True):
            before = x.copy() if self.space.ranks > 1 else None
            kernels.projected_sweep(self.rows, self.weight, lower, upper, x, gradient, backward)
            if before is not None:
                gradient += self._remote(x - before)

    def multiply_on_face(self, v: Vector) -> Vector:
        distributed = self.space.ranks > 1
        product = self._remote(v) * (self.face_weight != 0) if distributed else self.space.zeros()
        kernels.add_product(self.rows, self.face_weight, v, product)
        return product

    def cycle(self, residual: Vector) -> Vector:
        x, remaining, distributed = self.space.empty(), self._residual, self.space.ranks > 1
        kernels.sweep_from_zero(self.rows, self.face_weight, residual, x, remaining)
        if self.coarser is not None:
            if distributed:
                remaining -= self._remote(x)
            self._correct(self.coarser, remaining, x)
        if distributed:
            residual = np.subtract(residual, self._remote(x), out=remaining)
        kernels.sweep_back(self.rows, self.face_weight, residual, x)
        return x

    def _remote(self, v: Vector) -> Vector:
        product = self.multiply_remote(v)
        return self.space.zeros() if product is None else product


def weights(diagonal: Vector) -> Vector:
    """Reciprocals of the positive entries, and zero for the others."""
    return np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)


def needs_coarser(space: Space, weight: Vector, others: Vector) -> bool:
    """Sweeps alone suffice where the diagonal clearly outweighs the rest of every row."""
    return space.size > COARSEST_SIZE and space.any(others * weight > _DOMINANT)
