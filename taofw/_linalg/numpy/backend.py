"""The default back end: NumPy vectors, and dense, sparse or matrix-free SciPy matrices."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._errors import InputError, InputTypeError
from taofw._linalg.backend import Backend, real_array, require_real
from taofw._linalg.linear_map import LinearMap, no_transpose, require_shape
from taofw._linalg.operator import Apply, MatrixFree, Operator
from taofw._linalg.space import Space, Vector


class NumpyBackend(Backend):
    """NumPy arrays and SciPy matrices, in one process."""

    def __init__(self, template: Any, name: str) -> None:
        super().__init__(template, name)
        array = real_array(template, name)
        if array.size == 0:
            raise InputError(f"{name} is empty: a problem needs at least one variable")
        self.space = Space(array.size)

    def fits(self, template: Any) -> bool:
        return isinstance(template, np.ndarray) and template.shape == (self.space.size,)

    def new_vector(self) -> Vector:
        return self.space.empty()

    def write(self, target: Any, values: Vector) -> None:
        target[:] = values

    def export(self, values: Vector) -> Vector:
        return values

    def entries(self, value: Any, name: str) -> Vector:
        array, size = real_array(value, name), self.space.size
        if array.shape == (size,):
            return array
        if array.size == size and array.shape in ((), (size, 1), (1, size)):
            return array.reshape(size)
        raise InputError(
            f"{name} has shape {array.shape}, but must be a vector for {size} variables"
        )

    def operator(self, matrix: Any, name: str, *, volatile: bool = False) -> Operator:
        # SciPy is slow to import, and a solve without matrices does not need it.
        import scipy.sparse

        from taofw._linalg.numpy.operator import DenseOperator, SparseOperator

        petsc = sys.modules.get("petsc4py.PETSc")
        if petsc is not None and isinstance(matrix, petsc.Mat):
            raise InputTypeError(f"{name} is a PETSc.Mat, so the vectors must be PETSc.Vec too")
        if hasattr(matrix, "matvec"):
            return self._matrix_free(matrix, name)
        if not scipy.sparse.issparse(matrix):
            dense = np.atleast_2d(real_array(matrix, name))
            self._require_square(dense.shape, name)
            return DenseOperator(self.space, dense.copy() if volatile else dense)
        self._require_square(matrix.shape, name)
        require_real(matrix.dtype, name)
        rows = scipy.sparse.csr_array(matrix, dtype=np.float64)
        if matrix.format == "csr" and (volatile or not rows.has_canonical_format):
            rows = rows.copy()
        rows.sum_duplicates()
        operator = SparseOperator(self.space, rows)
        if matrix.format == "bsr":
            operator.block_size = matrix.blocksize[0]
        return operator

    def assemble(self, rows: Any, *, symmetrize: bool) -> Operator:
        return self.operator((rows + rows.T) / 2 if symmetrize else rows, "the assembled matrix")

    def resized(self, local_size: int) -> Backend:
        return NumpyBackend(np.empty(local_size), "the vector")

    def linear_map(self, matrix: Any, range: Backend, name: str) -> LinearMap:
        import scipy.sparse

        if hasattr(matrix, "matvec"):
            require_shape(matrix.shape, range.space, self.space, name)
            backward = _transposed(matrix, range, self, name) or no_transpose(name)
            forward = _guarded(matrix.matvec, self, range, name)
            return LinearMap(range.space, self.space, forward, backward)
        if scipy.sparse.issparse(matrix):
            require_real(matrix.dtype, name)
            rows = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
            rows.sum_duplicates()
        else:
            rows = np.array(real_array(matrix, name), ndmin=2)
            rows = rows.T if np.ndim(matrix) == 1 == self.space.size else rows
        require_shape(rows.shape, range.space, self.space, name)
        return LinearMap(range.space, self.space, rows.__matmul__, rows.T.__matmul__, rows)

    def _matrix_free(self, matrix: Any, name: str) -> Operator:
        self._require_square(matrix.shape, name)
        forward = _guarded(matrix.matvec, self, self, name)
        return MatrixFree(self.space, forward, _transposed(matrix, self, self, name))

    def _require_square(self, shape: tuple[int, ...], name: str) -> None:
        size = self.space.size
        if tuple(shape) != (size, size):
            raise InputError(
                f"{name} has shape {tuple(shape)}, but {size} variables need ({size}, {size})"
            )


def _guarded(product: Callable[[Any], Any], source: Backend, target: Backend, name: str) -> Apply:
    return lambda v: target.entries(product(source.lend("v", v)), f"{name} @ v").copy()


def _transposed(matrix: Any, source: Backend, target: Backend, name: str) -> Apply | None:
    try:
        matrix.rmatvec(source.space.zeros())
    except (NotImplementedError, AttributeError):
        return None
    return _guarded(matrix.rmatvec, source, target, name)
