"""Distributed multifrontal LDLᵀ, by PETSc's MUMPS."""

from collections.abc import Iterator
from typing import Any

from taofw._errors import InputError
from taofw._linalg.direct.solver import DirectSolver, Pattern, Pivots
from taofw._linalg.petsc import factor
from taofw._linalg.petsc.operator import aij
from taofw._linalg.petsc.runtime import collect_garbage, require_petsc
from taofw._linalg.petsc.views import Views
from taofw._linalg.space import EPSILON, Vector

# By their numbers in MUMPS's ICNTL. The first three keep the values out of the analysis.
_CONTROLS = {
    6: 0,  # No matching.
    8: 0,  # No scaling.
    12: 1,  # No compressed ordering.
    13: 1,  # No ScaLAPACK for the last front, whose negative pivots it would not count.
}
_STATUS, _NEGATIVE_PIVOTS = 1, 12  # In INFOG.
_SHORT_OF_WORKSPACE = (-8, -9, -17, -20)
_SPARE_PERCENTAGES = (200, 2_000, 20_000)  # Delayed pivots need room that no analysis foresees.


class Mumps(DirectSolver):
    name = "MUMPS"
    distributed = True

    def __init__(self) -> None:
        if not factor.has_parallel_lu():
            raise InputError(
                "the factorization mumps needs a PETSc that was configured with MUMPS; "
                "-tao_factorization auto works without"
            )
        self._pattern = Pattern()

    def _decompose(self, rows: Any, definite: bool) -> Iterator[Pivots]:
        space = self._space
        if space.any(self._pattern.renew(rows)):
            self._lay_out(rows)
        for spare in _SPARE_PERCENTAGES:
            integer = require_petsc().IntType
            self._mat.setValuesCSR(
                rows.indptr.astype(integer), rows.indices.astype(integer), rows.data
            )
            self._mat.assemble()
            self._factors.setMumpsIcntl(factor.MUMPS_SPARE_MEMORY, spare)
            self._pc.setUp()
            status = self._factors.getMumpsInfog(_STATUS)
            if status >= 0:
                # Not every release reports the smallest pivot, so it is taken to be suspect.
                yield Pivots(self._factors.getMumpsInfog(_NEGATIVE_PIVOTS), EPSILON)
                return
            self._lay_out(rows)  # PETSc remembers a failure.
            if status not in _SHORT_OF_WORKSPACE:
                return

    def _substitute(self, rhs: Vector) -> Vector:
        return self._views.apply(self._factors.solve, rhs)

    def _lay_out(self, rows: Any) -> None:
        petsc = require_petsc()
        self._mat = aij(self._space, rows)
        self._mat.setOption(petsc.Mat.Option.SYMMETRIC, True)
        self._mat.setOption(petsc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._views = Views(self._mat)
        self._pc = petsc.PC().create(self._mat.getComm())
        self._pc.setOptionsPrefix(factor.PRIVATE_PREFIX)
        self._pc.setOperators(self._mat)
        self._factors = factor.choose_mumps(self._pc, "cholesky")
        for number, value in _CONTROLS.items():
            self._factors.setMumpsIcntl(number, value)
        collect_garbage(self._space)
