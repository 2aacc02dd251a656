"""The direct solver that suits each matrix."""

from taofw._linalg.direct.band import Band, bandwidth
from taofw._linalg.direct.feral import Feral, has_feral
from taofw._linalg.direct.lapack import Lapack
from taofw._linalg.direct.mumps import Mumps
from taofw._linalg.direct.solver import DirectSolver
from taofw._linalg.direct.superlu import SuperLu
from taofw._linalg.operator import Operator
from taofw._linalg.petsc import factor
from taofw._linalg.petsc.operator import PetscOperator

_DENSE_UP_TO = 150  # Measured: up to here, LAPACK is done before a sparse solver has begun.
_DENSE_SHARE = 0.1  # A matrix with this share of its entries stored mostly fills in completely.
_NARROW = 64  # Such a band takes no more memory than sparse factors, and a fraction of the time.
# MUMPS adds up messages in the order of their arrival, so on several ranks no two runs round
# alike. That is accepted only for a matrix with more entries than one rank factors in a moment.
_DISTRIBUTE_FROM = 200_000


def suitable_solver(matrix: Operator, definite: bool = False) -> type[DirectSolver]:
    space = matrix.space
    if space.size <= _DENSE_UP_TO:
        return Lapack
    if (
        definite
        and matrix.is_sparse
        and space.ranks == 1
        and bandwidth(matrix.local_rows()) <= _NARROW
    ):
        return Band
    stored = space.sum(matrix.local_rows().nnz) if matrix.is_sparse else space.size**2
    if (
        isinstance(matrix, PetscOperator)
        and stored >= _DISTRIBUTE_FROM
        and factor.has_parallel_lu()
    ):
        return Mumps
    if stored > _DENSE_SHARE * space.size**2:
        return Lapack
    return Feral if has_feral() else SuperLu
