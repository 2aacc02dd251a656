"""A rectangular PETSc matrix as a `LinearMap`."""

from typing import Any

from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.operator import Apply
from taofw._linalg.petsc.operator import csr, has_entries
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.shell import shell_call
from taofw._linalg.petsc.views import Views
from taofw._linalg.space import Space, Vector


def linear_map(mat: Any, range: Backend, domain: Backend, name: str) -> LinearMap:
    if not has_entries(mat):

        def product(operation: Any, source: Backend, target: Backend) -> Apply:
            return lambda v: shell_call(operation, source, target, name, v)

        products = product(mat.mult, domain, range), product(mat.multTranspose, range, domain)
        return LinearMap(range.space, domain.space, *products)
    own = mat.convert("aij", require_petsc().Mat())
    return _AssembledMap(range.space, domain.space, own, dense="dense" in mat.getType())


class _AssembledMap(LinearMap):
    def __init__(self, range: Space, domain: Space, mat: Any, *, dense: bool) -> None:
        forward, backward, rows = Views(mat), Views(mat, transposed=True), csr(mat)
        super().__init__(
            range,
            domain,
            lambda v: forward.apply(mat.mult, v),
            lambda v: backward.apply(mat.multTranspose, v),
            rows.toarray() if dense else rows,
        )
        self._mat = mat

    def exported(self) -> Any:
        return self._mat

    def normal_rows(self, weights: Vector) -> Any:
        weighted, left = self._mat.duplicate(copy=True), self._mat.createVecLeft()
        left.setArray(weights)
        weighted.diagonalScale(left, None)
        return csr(self._mat.transposeMatMult(weighted))
