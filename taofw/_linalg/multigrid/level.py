"""A level of a hierarchy: its sweeps, its face and the V-cycle, however it was coarsened.

Each rank sweeps its own block of the matrix, and learns across the interface what the others did.
"""

import abc
from typing import Any

import numpy as np
from scipy.linalg import lapack

from taofw._linalg.multigrid import kernels
from taofw._linalg.multigrid.galerkin import CANCELLED
from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.multigrid.interface import Interface
from taofw._linalg.multigrid.kernels import Indices, rows_of, with_short_indices
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import Mask, Space, Vector


class Transfer(abc.ABC):
    """The way between a level and the `coarse` one below it."""

    coarse: "Level"

    @abc.abstractmethod
    def add_interpolated(self, weight: Vector, coarse: Vector, fine: Vector) -> None:
        """fine += D P coarse, where D selects the rows whose `weight` is not zero."""

    @abc.abstractmethod
    def accumulate(self, weight: Vector, fine: Vector) -> Vector:
        """Pᵀ D fine."""

    @abc.abstractmethod
    def sample(self, fine: Vector) -> Vector:
        """As `Hierarchy.sample`."""

    @abc.abstractmethod
    def project(self, fine: "Level", changed: Indices) -> Indices:
        """Bring the coarse matrix up to date with the `changed` rows; returns its own."""


class Level(Hierarchy):
    """`block` is this rank's part of the matrix, and `weight` holds its Gauss-Seidel factors."""

    repeats: tuple[float, ...] = ()
    """If not empty, a finer level's cycle visits this one several times, with these factors."""
    exact = False
    """Whether its cycle is a dense factorization, where there is one."""

    def __init__(
        self, space: Space, block: Any, weight: Vector, interface: Interface | None
    ) -> None:
        super().__init__(space)
        self.block, self.weight, self.interface = block, weight, interface
        self.face_weight = weight.copy()
        """`weight` on the face, and zero outside it."""
        self._free = np.ones(space.local_size, dtype=bool)
        self._residual = space.empty()
        self._consistent = True
        self._inverse: Apply | None = None

    def attach(self, transfer: Transfer) -> "Level":
        """Put a coarser level below this one, and return it."""
        self._transfer, self.coarser = transfer, transfer.coarse
        return transfer.coarse

    def adopt(self, matrix: Operator) -> bool:
        if self.interface or self.coarser is None:
            return False
        self._consistent, self.block = False, with_short_indices(matrix.local_block())
        self.weight = weights(self.block.diagonal(), None)
        return True

    def multiply(self, v: Vector) -> Vector:
        product: Vector = self.block @ v
        if interface := self.interface:
            product[interface.rows] += interface.multiply(v[interface.rows])
        return product

    def diagonal(self) -> Vector:
        return np.array(self.block.diagonal())

    def interpolate(self, coarse: Vector) -> Vector:
        fine = self.space.zeros()
        self._transfer.add_interpolated(self.face_weight, coarse, fine)
        return fine

    def accumulate(self, fine: Vector) -> Vector:
        return self._transfer.accumulate(self.face_weight, fine)

    def sample(self, fine: Vector) -> Vector:
        return self._transfer.sample(fine)

    def relax(self, x: Vector, gradient: Vector, lower: Vector, upper: Vector) -> None:
        rows, interface = rows_of(self.block), self.interface
        for backward in (False, True):
            before = x[interface.rows] if interface else x
            kernels.projected_sweep(rows, self.weight, lower, upper, x, gradient, backward)
            if interface:
                gradient[interface.rows] += interface.multiply(x[interface.rows] - before)

    def truncate(self, free: Mask | None) -> None:
        self._refresh(free, np.empty(0, dtype=np.intp))

    def multiply_on_face(self, v: Vector) -> Vector:
        product = self.space.zeros()
        kernels.add_product(rows_of(self.block), self.face_weight, v, product)
        if interface := self.interface:
            product[interface.rows] += interface.multiply(v[interface.rows]) * (
                self.face_weight[interface.rows] != 0
            )
        return product

    def cycle(self, residual: Vector) -> Vector:
        if self.exact:
            self._inverse = self._inverse or self._factor()
        return (self._inverse or self._sweep_and_correct)(residual)

    def _factor(self) -> Apply:
        rows, takes_part = self.block, self.face_weight != 0
        if self.interface:  # On such a level it holds all variables.
            rows = self.interface.operator.local_rows()
        space, keep = self.space, self.space.whole(1.0 * takes_part)
        matrix = np.vstack(space.gather(rows.toarray())) * np.outer(keep, keep)
        # The shift leaves a body that floats freely with a factorization.
        np.fill_diagonal(matrix, np.where(keep, (1 + CANCELLED) * matrix.diagonal(), 1.0))
        factor, failed = lapack.dpotrf(matrix)
        if space.any(bool(failed)):
            return self._sweep_and_correct
        mine = slice(space.offset, space.offset + space.local_size)
        return lambda v: lapack.dpotrs(factor, space.whole(v * takes_part))[0][mine]

    def _sweep_and_correct(self, residual: Vector) -> Vector:
        rows, weight, interface = rows_of(self.block), self.face_weight, self.interface
        x, remaining = self.space.empty(), self._residual
        kernels.sweep_from_zero(rows, weight, residual, x, remaining)
        if self.coarser is not None:
            if interface:
                remaining[interface.rows] -= interface.multiply(x[interface.rows])
            correction = self._transfer.coarse._visit(self.accumulate(remaining))
            self._transfer.add_interpolated(weight, correction, x)
        if interface:
            residual = residual.copy()
            residual[interface.rows] -= interface.multiply(x[interface.rows])
        kernels.sweep_back(rows, weight, residual, x)
        return x

    def _visit(self, residual: Vector) -> Vector:
        x = self.cycle(residual)
        if self.repeats:
            x *= self.repeats[0]
            for factor in self.repeats[1:]:
                x += factor * self.cycle(residual - self.multiply(x))
        return x

    def _refresh(self, free: Mask | None, rewritten: Indices) -> None:
        """Pass on a new face, and the `rewritten` rows of this matrix, to the coarser levels."""
        if not self._consistent:  # The last call was interrupted.
            rewritten = np.arange(self.space.local_size)
        self._consistent, self._inverse = False, None
        free = np.ones_like(self._free) if free is None else free.copy()
        rows = np.concatenate([np.flatnonzero(free != self._free), rewritten])
        weight = self.weight[rows] * free[rows]
        switched = rows[(weight != 0) != (self.face_weight[rows] != 0)]
        self._free, self.face_weight[rows] = free, weight
        if self.coarser is not None:
            changed = kernels.columns_in(self.block, switched)
            changed[rewritten] = True
            stale = self._transfer.project(self, np.flatnonzero(changed))
            self._transfer.coarse._refresh(None, stale)
        self._consistent = True


def weights(diagonal: Vector, interface: Interface | None) -> Vector:
    """The Gauss-Seidel factors of the rows; zero where the diagonal is not positive."""
    padded = diagonal + padding(diagonal.size, interface)
    return np.divide(1.0, padded, out=np.zeros_like(diagonal), where=diagonal > 0)


def padding(size: int, interface: Interface | None) -> Vector:
    """`Interface.padding` for all rows."""
    full = np.zeros(size)
    if interface:
        full[interface.rows] = interface.padding
    return full
