"""Starts PETSc and MPI when they are first needed.

Neither can start twice in a process, so they stop only when it ends, by petsc4py's and mpi4py's
own handlers.
"""

import contextlib
import importlib
import importlib.abc
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError, InputTypeError, TaoError
from taofw._linalg.space import Space
from taofw._options.database import DATABASE
from taofw._options.parse import parse_words

# Where Open MPI, MPICH and its relatives, and PMIx launchers leave a process's rank.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "MV2_COMM_WORLD_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")  # And the job's size.
# These are ours to answer: PETSc would bury the answer under its own.
_HELP = ("h", "help")
# PETSc reads these when it stops, which is after `finish`.
_READ_AT_EXIT = {"log_view", "options_left", "options_view", "memory_view", "malloc_dump"}
_ABSENT = object()


@attrs.define
class _Program:
    """What `TaoInitialize` was told."""

    arguments: list[str] = attrs.Factory(list)
    replaced: dict[str, object] = attrs.Factory(dict)
    """What PETSc's database held where we wrote to it."""


_PROGRAM = _Program()


class _Starter(importlib.abc.MetaPathFinder):
    """Gives the command line to a PETSc that the program imports after `start`."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "petsc4py.PETSc":
            _start_petsc()


_STARTER = _Starter()


def start(argv: Sequence[str]) -> None:
    """Pass the command line, program name first, to PETSc: now, or when it starts."""
    finish()
    _PROGRAM.arguments = list(argv)
    if (petsc := _running_petsc()) is not None:
        _hand_over(petsc)
    elif len(argv) > 1 or DATABASE.table:
        sys.meta_path.insert(0, _STARTER)


def finish() -> None:
    """Undo `start`, so that PETSc's options are as they were."""
    if _STARTER in sys.meta_path:
        sys.meta_path.remove(_STARTER)
    if (petsc := _running_petsc()) is not None:
        for name, value in _PROGRAM.replaced.items():
            if value is _ABSENT:
                petsc.Options().delValue(name)
            else:
                petsc.Options().setValue(name, value)
    _PROGRAM.arguments, _PROGRAM.replaced = [], {}


def require_petsc() -> Any:
    """The module `petsc4py.PETSc`, running, with real double-precision numbers."""
    petsc = sys.modules.get("petsc4py.PETSc") or _import_petsc()
    if petsc.Sys.isFinalized():
        raise TaoError("PETSc has been shut down and cannot start again: solve before that")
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


def is_alone(comm: Any = None) -> bool:
    """Whether `comm`, or else the job, has one rank; found without starting MPI."""
    if hasattr(comm, "Get_size") and comm:
        return bool(comm.Get_size() == 1)
    if (library := _running_mpi() or _running_petsc()) is not None:
        return bool(library.COMM_WORLD.size == 1)
    return all(os.environ.get(name, "1") == "1" for name in _SIZE_VARIABLES)


def spanned_by(data: Iterable[object]) -> Any:
    """The mpi4py communicator of the first Vec or Mat in `data`, if that has several ranks."""
    if (petsc := _running_petsc()) is not None:
        for thing in data:
            if isinstance(thing, petsc.Vec | petsc.Mat) and thing:
                return thing.getComm().tompi4py() if thing.getComm().size > 1 else None
    return None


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
    if (ranks := getattr(space, "communicator", None)) is None:
        raise InputTypeError("PETSc works only on NumPy vectors and on its own")
    return ranks.petsc_comm


def collect_garbage(space: Space) -> None:
    """Free the objects that every rank has dropped, which petsc4py only queues. Collective."""
    if space.ranks > 1:
        require_petsc().garbage_cleanup(communicator(space))


def _import_petsc() -> Any:
    try:
        return _start_petsc()
    except ImportError as error:
        raise InputError(
            f"this needs PETSc, which cannot be imported ({error}): install petsc4py and mpi4py, "
            "for instance by pip install '.[petsc]' in the taofw checkout; see docs/parallel.md"
        ) from error


def _start_petsc() -> Any:
    petsc4py = importlib.import_module("petsc4py")
    # A prebuilt PETSc finds its MPI library through mpi4py; one without MPI needs none.
    with contextlib.suppress(ModuleNotFoundError):
        importlib.import_module("mpi4py.MPI")
    words = [word for word in _PROGRAM.arguments if word.lstrip("-") not in _HELP]
    petsc4py.init(words)
    # These were not there before, so `finish` takes them out again.
    _PROGRAM.replaced = dict.fromkeys(parse_words(words[1:], None).keys() - _READ_AT_EXIT, _ABSENT)
    _hand_over(petsc4py.PETSc)
    return petsc4py.PETSc


def _hand_over(petsc: Any) -> None:
    """Give PETSc the program's options: from the command line, and from files that we read."""
    database = petsc.Options()
    known = database.getAll()
    for name, value in (DATABASE.table | parse_words(_PROGRAM.arguments[1:], None)).items():
        if "tao_" in name or name in _HELP:
            database.hasName(name)  # Or PETSc would report it as unused at exit.
            continue
        database.setValue(name, None if value is True else value)
        if name not in _READ_AT_EXIT:
            _PROGRAM.replaced.setdefault(name, known.get(name, _ABSENT))
        elif name == "log_view" and name not in known:  # PETSc also looks for it when it starts.
            petsc.Log.begin()


def _running_petsc() -> Any:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc if petsc and petsc.Sys.isInitialized() and not petsc.Sys.isFinalized() else None


def _running_mpi() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None
