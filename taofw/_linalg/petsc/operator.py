"""The operator on an assembled PETSc matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from taofw._linalg.numpy.operator import SparseOperator, row_sizes
from taofw._linalg.operator import Apply, Operator, Restriction, SubsetType
from taofw._linalg.petsc.factor import distributed_inverse
from taofw._linalg.petsc.runtime import collect_garbage, communicator, require_petsc
from taofw._linalg.petsc.views import Views
from taofw._linalg.space import Mask, Space, Vector

_FIELDS = "taofw_fields"  # The attribute of a Mat under which `fields` are kept.


class PetscOperator(Operator):
    """`mat` is an AIJ matrix whose rows and columns are laid out as `space` is."""

    has_entries = True

    def __init__(self, space: Space, mat: Any, *, is_sparse: bool = True) -> None:
        super().__init__(space)
        self.mat = mat
        self.is_sparse = is_sparse
        self._views = Views(mat)
        collect_garbage(space)

    @staticmethod
    def of(space: Space, mat: Any, *, copy: bool = False) -> "PetscOperator":
        """For a Mat of any type that has entries. AIJ alone has every operation that we need."""
        kind, own = mat.getType(), mat
        if kind not in ("seqaij", "mpiaij"):
            own = mat.convert("aij", require_petsc().Mat())
        elif copy:
            own = mat.duplicate(copy=True)
        operator = PetscOperator(space, with_hints(own, mat), is_sparse="dense" not in kind)
        operator.block_size, operator.near_null_space = own.getBlockSize(), _modes(mat)
        return operator

    @staticmethod
    def from_rows(space: Space, rows: Any) -> "PetscOperator":
        """From this rank's rows, dense or sparse, with global column indices."""
        return PetscOperator(space, aij(space, rows), is_sparse=scipy.sparse.issparse(rows))

    def multiply(self, v: Vector) -> Vector:
        return self._views.apply(self.mat.mult, v)

    def multiply_transposed(self, v: Vector) -> Vector:
        return self._views.apply(self.mat.multTranspose, v)

    def transposed(self) -> Operator:
        mat = self.mat.transpose(require_petsc().Mat())
        return PetscOperator(self.space, mat, is_sparse=self.is_sparse)

    def diagonal(self) -> Vector:
        return np.array(self.mat.getDiagonalBlock().getDiagonal().getArray(readonly=True))

    def absolute_row_sums(self) -> Vector:
        return row_sizes(self.local_rows())

    def local_rows(self) -> Any:
        return csr(self.mat)

    def local_block(self) -> Any:
        return csr(self.mat.getDiagonalBlock())

    def factor(self) -> Apply | None:
        if self.space.ranks == 1:  # Unlike PETSc's own LU, SciPy's pivots.
            return SparseOperator(self.space, self.local_rows()).factor()
        return distributed_inverse(self, self.mat)

    def symmetrized(self) -> "PetscOperator":
        """(A + Aᵀ) / 2."""
        petsc = require_petsc()
        mat = self.mat.transpose(petsc.Mat())
        mat.axpy(1.0, self.mat, petsc.Mat.Structure.DIFFERENT)
        mat.scale(0.5)
        return PetscOperator(self.space, mat, is_sparse=self.is_sparse)

    def _combine(self, left: Vector | None, right: Vector | None, shift: Vector) -> Operator:
        petsc, space = require_petsc(), self.space
        mat = self.mat.duplicate(copy=True)
        if left is not None or right is not None:
            mat.diagonalScale(self._vec(left), self._vec(right))
        if space.all(self.diagonal() != 0):
            mat.setDiagonal(self._vec(shift), petsc.InsertMode.ADD_VALUES)
        else:  # Inserting the missing entries one by one would copy the matrix for each.
            starts = np.arange(space.local_size + 1)
            entries = (shift, starts[:-1] + space.offset, starts)
            diagonal = scipy.sparse.csr_array(entries, shape=(space.local_size, space.size))
            mat.axpy(1.0, aij(space, diagonal), petsc.Mat.Structure.DIFFERENT)
        return PetscOperator(space, with_hints(mat, self.mat), is_sparse=self.is_sparse)

    def _restrict(self, free: Mask, subset_type: SubsetType) -> Restriction:
        if subset_type == "mask":
            return super()._restrict(free, subset_type)
        petsc, space = require_petsc(), self.space
        indices = (np.flatnonzero(free) + space.offset).astype(petsc.IntType)
        chosen = petsc.IS().createGeneral(indices, comm=self.mat.getComm())
        mat = self.mat.createSubMatrix(chosen, chosen)
        part = PetscOperator(space.resized(indices.size), mat, is_sparse=self.is_sparse)
        if subset_type == "local" or space.ranks == 1:
            return Restriction(part, free, space)
        from taofw._linalg.petsc.balance import Balanced

        return Balanced(part, free, space, PetscOperator.from_rows)

    def _vec(self, values: Vector | None) -> Any:
        if values is None:
            return None
        vector = self.mat.createVecLeft()
        vector.setArray(values)
        return vector


def has_entries(mat: Any) -> bool:
    """Whether a Mat stores its entries, as opposed to computing only products."""
    kind = mat.getType()
    if kind == "nest":
        blocks = (mat.getNestSubMatrix(i, j) for i, j in np.ndindex(mat.getNestSize()))
        return all(has_entries(block) for block in blocks if block)
    return kind == "is" or any(family in kind for family in ("aij", "dense", "sell"))


def aij(space: Space, rows: Any, domain: Space | None = None) -> Any:
    """An AIJ matrix from this rank's rows, with global column indices; square without `domain`."""
    petsc, rows = require_petsc(), scipy.sparse.csr_array(rows)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    sizes = [(side.local_size, side.size) for side in (space, domain or space)]
    indices = (np.asarray(part, dtype=petsc.IntType) for part in (rows.indptr, rows.indices))
    entries = (*indices, np.asarray(rows.data, dtype=np.float64))
    return petsc.Mat().createAIJ(sizes, csr=entries, comm=communicator(space))


def csr(mat: Any) -> Any:
    """This rank's rows of an AIJ matrix of any shape, as a SciPy array."""
    starts, columns, values = mat.getValuesCSR()
    shape = (mat.getLocalSize()[0], mat.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


def with_hints(mat: Any, original: Any) -> Any:
    """Carry over what preconditioners need besides entries: the near null space, the fields."""
    if mat is not original:
        if modes := original.getNearNullSpace():
            mat.setNearNullSpace(modes)
        mat.setAttr(_FIELDS, fields(original))
    return mat


def fields(mat: Any) -> list[Any] | None:
    """The rows of each block of a nested matrix, or of the one that `mat` was made from."""
    found: list[Any] | None = (
        mat.getNestISs()[0] if mat.getType() == "nest" else mat.getAttr(_FIELDS)
    )
    return found


def _modes(mat: Any) -> Vector | None:
    if not (modes := mat.getNearNullSpace()):
        return None
    columns = [vector.getArray(readonly=True) for vector in modes.getVecs()]
    columns += [np.ones(mat.getLocalSize()[0])] * modes.hasConstant()
    return np.column_stack(columns) if columns else None
