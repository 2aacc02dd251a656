"""The manual's routines that hand out PETSc's own linear solver."""

from typing import Any

from taofw._components.linear_solver import KSP
from taofw._errors import InputError, InputTypeError
from taofw._linalg.petsc.runtime import communicator, require_petsc
from taofw._problem.application import Application
from taofw._solver.solver import Solver

# PETSc's counterparts of our parts, by the labels that `TaoView` shows.
_KSP_TYPES = {f"KSP: {name}": name for name in ("cg", "stcg", "gltr", "gmres")}
_PC_TYPES = {f"preconditioner: {name}": name for name in ("none", "jacobi", "icc", "ilu")}
_PC_TYPES["preconditioner: amg"] = "gamg"


def TaoGetLinearSolver(tao: Solver) -> Any:
    """The `PETSc.KSP` of the solver, which the solves that follow use as the program leaves it.

    After a solve with taofw's own linear solver, it is a new one of the same kind; without
    petsc4py, it is taofw's own.
    """
    if not isinstance(tao, Solver):
        raise InputTypeError(f"expected a solver from TaoCreate, not {type(tao).__name__}")
    supplied = tao._supplied
    parts: dict[str, Any] = dict(tao._assembly.parts if tao._assembly else ())
    if supplied.petsc_ksp is not None:
        return supplied.petsc_ksp
    try:
        petsc = require_petsc()
    except InputError:
        for part in parts.values():
            if isinstance(part, KSP):
                return part
        raise
    if "preconditioner: petsc" in parts:
        ksp = parts["preconditioner: petsc"].solver.ksp
    elif "KSP: petsc" in parts:
        return parts["KSP: petsc"].solver.ksp  # Supplying it would replace our preconditioner.
    else:
        comm = communicator(tao._assembly.problem.space) if tao._assembly else _comm_of(tao)
        ksp = petsc.KSP().create(comm)
        ksp.setOptionsPrefix(tao._prefix or None)
    for label in parts:
        if label in _KSP_TYPES:
            ksp.setType(_KSP_TYPES[label])
        elif label in _PC_TYPES:
            ksp.getPC().setType(_PC_TYPES[label])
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
