"""The inverse of a distributed matrix that need not be symmetric, to working precision."""

from typing import Any

import numpy as np

from taofw._linalg.numpy.operator import SparseOperator
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.shell import ShellPreconditioner
from taofw._linalg.petsc.views import Views
from taofw._linalg.space import Space, Vector

PRIVATE_PREFIX = "taofw_factor_"
_MUMPS_ORDERING, _METIS = 7, 5
MUMPS_SPARE_MEMORY = 14
_MOST_RESIDUAL = 1e-6


def distributed_inverse(operator: Operator, mat: Any) -> Apply | None:
    """By MUMPS where PETSc has it, or else by GMRES on factored blocks; None if singular."""
    petsc, space = require_petsc(), operator.space
    if space.size == 0:
        return np.copy
    sums = operator.absolute_row_sums()
    if sums is None or not space.all(np.isfinite(sums) & (sums > 0)):
        return None
    ksp = petsc.KSP().create(mat.getComm())
    ksp.setOptionsPrefix(PRIVATE_PREFIX)
    ksp.setOperators(mat)
    views = Views(mat)

    def solve(rhs: Vector) -> Vector:
        return views.apply(ksp.solve, rhs)

    if has_parallel_lu():
        return solve if space.all(_factor_by_mumps(ksp)) else None
    _iterate_on_blocks(ksp, operator)
    rhs = space.noise() * sums
    residual = (operator.multiply(solve(rhs)) - rhs) / sums
    return solve if space.norm(residual) <= _MOST_RESIDUAL * space.norm(rhs / sums) else None


def has_parallel_lu() -> bool:
    return bool(require_petsc().Sys.hasExternalPackage("mumps"))


def choose_mumps(pc: Any, kind: str) -> Any:
    """Make `pc` an "lu" or "cholesky" factorization by MUMPS; the Mat that will hold it."""
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    # Scotch draws on a random state, and a resumed solve must round as an unbroken one does.
    factors.setMumpsIcntl(_MUMPS_ORDERING, _METIS)
    return factors


def _factor_by_mumps(ksp: Any) -> bool:
    ksp.setType("preonly")
    pc = ksp.getPC()
    choose_mumps(pc, "lu").setMumpsIcntl(MUMPS_SPARE_MEMORY, 200)
    pc.setUp()
    return not pc.getFailedReason()


def _iterate_on_blocks(ksp: Any, operator: Operator) -> None:
    petsc, block = require_petsc(), operator.local_block()
    local = SparseOperator(Space(block.shape[0]), block)
    ksp.setType("gmres")
    ksp.setGMRESRestart(min(200, operator.space.size))
    ksp.setPCSide(petsc.PC.Side.RIGHT)
    ksp.setTolerances(rtol=1e-14, atol=0.0, max_it=2000)
    ksp.getPC().setType("python")
    inverse = local.factor() if block.shape[0] else None
    ksp.getPC().setPythonContext(ShellPreconditioner(inverse or np.copy))
