"""Whole NumPy arrays to and from the types that a user would hand to the solver."""

from typing import Any, TypeVar

import numpy as np

from taofw._linalg.space import Vector

T = TypeVar("T")


class Layout:
    """NumPy vectors and SciPy matrices in one process."""

    rank = 0
    ranks = 1
    uses_numpy = True

    def vector(self, whole: Vector) -> Any:
        return whole.copy()

    def matrix(self, whole: Vector) -> Any:
        import scipy.sparse

        return scipy.sparse.csr_array(whole)

    def read(self, vector: Any) -> Vector:
        """A copy of all entries, on every rank."""
        return np.array(vector)

    def write(self, vector: Any, whole: Vector) -> None:
        vector[:] = whole

    def read_matrix(self, matrix: Any) -> Vector:
        """A copy of this rank's stored values."""
        return np.array(matrix.data)

    def gather(self, value: T) -> list[T]:
        return [value]


class PetscLayout(Layout):
    """PETSc's vectors and matrices, spread unevenly; of three or more ranks, rank 1 is empty."""

    uses_numpy = False

    def __init__(self) -> None:
        from mpi4py import MPI
        from petsc4py import PETSc

        self._petsc, self._world = PETSc, MPI.COMM_WORLD
        self.rank, self.ranks = self._world.rank, self._world.size

    def vector(self, whole: Vector) -> Any:
        vector = self._petsc.Vec().createMPI(self._sizes(whole.size), comm=self._world)
        self.write(vector, whole)
        return vector

    def matrix(self, whole: Vector) -> Any:
        rows, sizes = super().matrix(whole[self._mine(len(whole))]), map(self._sizes, whole.shape)
        index = self._petsc.IntType
        csr = (rows.indptr.astype(index), rows.indices.astype(index), rows.data.astype(float))
        return self._petsc.Mat().createAIJ(tuple(sizes), csr=csr, comm=self._world)

    def read(self, vector: Any) -> Vector:
        return np.concatenate(self.gather(np.array(vector.array_r)))

    def write(self, vector: Any, whole: Vector) -> None:
        vector.setArray(whole[self._mine(whole.size)])

    def read_matrix(self, matrix: Any) -> Vector:
        return np.array(matrix.getValuesCSR()[2])

    def gather(self, value: T) -> list[T]:
        return self._world.allgather(value)

    def _mine(self, size: int) -> slice:
        shares = np.ones(self.ranks, dtype=int)
        if self.ranks >= 3:
            shares[1] = 0
        ends = [0, *(size * np.cumsum(shares) // shares.sum())]
        return slice(int(ends[self.rank]), int(ends[self.rank + 1]))

    def _sizes(self, size: int) -> tuple[int, int]:
        mine = self._mine(size)
        return mine.stop - mine.start, size
