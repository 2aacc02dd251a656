"""The manual's routines that hand out PETSc's own linear solver."""

from typing import Any

from taofw._errors import InputError, InputTypeError
from taofw._linalg.petsc.runtime import communicator, require_petsc
from taofw._plugins.linear_solver import KSP
from taofw._problem.application import Application
from taofw._solver.solver import Solver

# The parts of ours that have a counterpart in PETSc.
_KSP_TYPES = ("cg", "stcg", "gltr", "gmres")
_PC_TYPES = {"none": "none", "jacobi": "jacobi", "icc": "icc", "ilu": "ilu", "amg": "gamg"}


def TaoGetLinearSolver(tao: Solver) -> Any:
    """The `PETSc.KSP` of the solver, which the solves that follow use as the program leaves it.

    After a solve with taofw's own linear solver, it is a new one of the same kind; without
    petsc4py, it is taofw's own.
    """
    if not isinstance(tao, Solver):
        raise InputTypeError(f"expected a solver from TaoCreate, not {type(tao).__name__}")
    supplied, parts = tao._supplied, tao._assembly.parts if tao._assembly else []
    if supplied.petsc_ksp is not None:
        return supplied.petsc_ksp
    ours: Any = next((part for _, part in parts if isinstance(part, KSP)), None)
    try:
        petsc = require_petsc()
    except InputError:
        if ours is None:
            raise
        return ours
    names = {id(part): label.rpartition(": ")[2] for label, part in parts}
    kind, pc_kind = (names.get(id(part)) for part in (ours, ours and ours.preconditioner))
    if pc_kind == "petsc":
        ksp = ours.preconditioner.solver.ksp
    elif kind == "petsc":
        ours.solver.handed_out = True
        return ours.solver.ksp  # Supplying it would replace our preconditioner.
    else:
        comm = communicator(tao._assembly.problem.space) if tao._assembly else _comm_of(tao)
        ksp = petsc.KSP().create(comm)
        ksp.setOptionsPrefix(tao._prefix or None)
    if kind in _KSP_TYPES:
        ksp.setType(kind)
        if pc_kind in _PC_TYPES:
            ksp.getPC().setType(_PC_TYPES[pc_kind])
    supplied.petsc_ksp = ksp
    return ksp


def TaoAppGetKSP(app: Application) -> Any:
    """The `PETSc.KSP` with which any solver will solve the application's linear systems."""
    if not hasattr(app, "petsc_ksp"):
        raise InputTypeError(
            f"expected an application from TaoApplicationCreate, not {type(app).__name__}"
        )
    if app.petsc_ksp is None:
        app.petsc_ksp = require_petsc().KSP().create(_comm_of(app))
    return app.petsc_ksp


def _comm_of(owner: object) -> Any:
    """The communicator that it was created with, or else that of its start, or else the world."""
    petsc, start = require_petsc(), getattr(owner, "x0", None)
    if (comm := getattr(owner, "comm", None)) is not None:
        return comm
    if start is None:
        return petsc.COMM_WORLD
    return start.getComm() if isinstance(start, petsc.Vec) else petsc.COMM_SELF
