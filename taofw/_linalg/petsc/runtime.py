"""Starts PETSc and MPI when they are first needed, and stops only what it started."""

import contextlib
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError, InputTypeError, TaoError
from taofw._linalg.space import Space

# Where Open MPI, MPICH and its relatives, and PMIx launchers leave a process's rank.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")


@attrs.define
class _Session:
    """What `TaoInitialize` was told, and what we have started since."""

    arguments: list[str] = attrs.Factory(list)
    owns_petsc: bool = False
    owns_mpi: bool = False


_SESSION = _Session()


def start(argv: Sequence[str]) -> None:
    """Note the command line, program name first, and pass it on if PETSc is already running."""
    _SESSION.arguments = list(argv)
    if (petsc := _running_petsc()) is not None:
        _hand_over(petsc, _SESSION.arguments[1:])


def finish() -> None:
    """Shut down PETSc and MPI where it was we who started them."""
    petsc, mpi = _running_petsc(), _running_mpi()
    if _SESSION.owns_petsc and petsc is not None:
        petsc._finalize()
    if _SESSION.owns_mpi and mpi is not None:
        mpi.Finalize()
    _SESSION.arguments, _SESSION.owns_petsc, _SESSION.owns_mpi = [], False, False


def require_petsc() -> Any:
    """The module `petsc4py.PETSc`, running, with real double-precision numbers."""
    petsc = sys.modules.get("petsc4py.PETSc") or _import_petsc()
    if petsc.Sys.isFinalized():
        raise TaoError("PETSc has been shut down and cannot start again: call TaoFinalize last")
    if petsc.ScalarType is not np.float64:
        raise InputTypeError(
            f"this PETSc computes in {np.dtype(petsc.ScalarType).name}, but taofw needs float64: "
            "use one configured with --with-scalar-type=real --with-precision=double"
        )
    return petsc


def world_rank() -> int:
    """This process's rank in the job, found without starting MPI."""
    if (mpi := _running_mpi()) is not None:
        return int(mpi.COMM_WORLD.rank)
    if (petsc := _running_petsc()) is not None:
        return int(petsc.COMM_WORLD.rank)
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)


def check_communicator(comm: Any, space: Space, owner: str = "the solver") -> None:
    """Refuse data that does not live on `comm`, an mpi4py or PETSc communicator or None."""
    if comm is None:
        return
    if not hasattr(comm, "Get_size"):
        raise InputTypeError(f"comm must be an mpi4py or PETSc communicator or None, not {comm!r}")
    if not comm:
        raise InputError("comm is the null communicator: this rank takes no part in the solve")
    ranks = comm.Get_size()
    if ranks == space.ranks == 1:
        return
    if ranks == space.ranks:
        from mpi4py import MPI

        mine = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
        if mine.Compare(communicator(space).tompi4py()) in (MPI.IDENT, MPI.CONGRUENT):
            return
    raise InputError(
        f"{owner} has a communicator of {ranks} ranks, but the vectors live on another, of "
        f"{space.ranks}: create them as PETSc.Vec on the same one, or use COMM_SELF for NumPy data"
    )


def communicator(space: Space) -> Any:
    """The PETSc communicator of the ranks of `space`."""
    if space.ranks == 1:
        return require_petsc().COMM_SELF
    from taofw._linalg.petsc.space import MpiSpace

    if not isinstance(space, MpiSpace):
        raise InputTypeError("PETSc works only on NumPy vectors and on its own")
    return space.team.petsc_comm


def collect_garbage(space: Space) -> None:
    """Free the objects that every rank has dropped, which petsc4py only queues. Collective."""
    if space.ranks > 1:
        require_petsc().garbage_cleanup(communicator(space))


def _import_petsc() -> Any:
    mpi_was_running = _running_mpi() is not None
    try:
        petsc4py = importlib.import_module("petsc4py")
        # A prebuilt PETSc finds its MPI library through mpi4py; one without MPI needs none.
        with contextlib.suppress(ModuleNotFoundError):
            importlib.import_module("mpi4py.MPI")
        petsc4py.init(_petsc_arguments(_SESSION.arguments))
        petsc = importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise InputError(
            f"this needs PETSc, which cannot be imported ({error}): install petsc4py and mpi4py, "
            "for instance by pip install '.[petsc]' in the taofw checkout; see docs/parallel.md"
        ) from error
    _SESSION.owns_petsc, _SESSION.owns_mpi = True, not mpi_was_running
    return petsc


def _petsc_arguments(arguments: list[str]) -> list[str]:
    # -help is ours to answer: PETSc would bury the answer under its own.
    return [word for word in arguments if word.lstrip("-") not in ("h", "help")]


def _hand_over(petsc: Any, words: list[str]) -> None:
    """Give a PETSc that started without the command line the options that it lacks."""
    from taofw._options.parse import parse_words

    database = petsc.Options()
    known = database.getAll()
    for name, value in parse_words(_petsc_arguments(words), None).items():
        if "tao_" not in name and name not in known:
            database.setValue(name, None if value is True else value)
            if name == "log_view":  # PETSc looks for this one when it starts.
                petsc.Log.begin()


def _running_petsc() -> Any:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc if petsc and petsc.Sys.isInitialized() and not petsc.Sys.isFinalized() else None


def _running_mpi() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None
