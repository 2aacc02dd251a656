"""A rectangular PETSc matrix as a `LinearMap`."""

from typing import Any

from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.operator import Apply
from taofw._linalg.petsc.operator import csr, has_entries
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.shell import shell_call
from taofw._linalg.petsc.views import Views


def linear_map(mat: Any, range: Backend, domain: Backend, name: str) -> LinearMap:
    if not has_entries(mat):

        def product(operation: Any, source: Backend, target: Backend) -> Apply:
            return lambda v: shell_call(operation, source, target, name, v)

        products = product(mat.mult, domain, range), product(mat.multTranspose, range, domain)
        return LinearMap(range.space, domain.space, *products)
    own = mat.convert("aij", require_petsc().Mat())
    forward, backward, rows = Views(own), Views(own, transposed=True), csr(own)
    return LinearMap(
        range.space,
        domain.space,
        lambda v: forward.apply(own.mult, v),
        lambda v: backward.apply(own.multTranspose, v),
        rows.toarray() if "dense" in mat.getType() else rows,
    )
