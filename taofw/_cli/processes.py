"""The processes that run the command: one, or the ranks that `mpiexec` started."""

import contextlib
import enum
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from taofw._errors import InputError, TaoError
from taofw._linalg.petsc.runtime import require_petsc, world_rank
from taofw._problem.application import Application
from taofw._solver.loading import class_of

# MPICH and its kin, Open MPI and MVAPICH; PMIx launchers tell only the rank.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


class ExitStatus(enum.IntEnum):
    """What the command tells its caller."""

    OK = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    FAULT = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class Processes:
    """Speaks from the first rank only. MPI is started only under a launcher."""

    def __init__(self, out: TextIO) -> None:
        self._out = out
        self._comm: Any = None
        self.rank = world_rank()
        self.ranks = 1

    def join(self) -> None:
        """Meet the other ranks, if a launcher started any."""
        sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
        launched = next((int(size) for size in sizes if size.isdecimal()), None)
        if launched == 1 or (launched is None and "PMIX_RANK" not in os.environ):
            return
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise InputError(
                "several ranks need mpi4py and petsc4py: install taofw[petsc], "
                "or run without mpiexec"
            ) from None
        self.ranks = MPI.COMM_WORLD.size
        if launched not in (None, self.ranks):
            raise InputError(
                f"{launched} ranks were started, but MPI sees {self.ranks}: "
                "use the mpiexec of the MPI that mpi4py was built with"
            )
        if self.ranks > 1:
            self._comm, self.rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank

    def say(self, text: str) -> None:
        if self.rank == 0:
            print(text, file=self._out, flush=True)

    def complain(self, text: str) -> None:
        if self.rank == 0:
            print("taofw: " + " ".join(text.split("\n")), file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block whose bad input, if found on any rank, is raised on all."""
        fault: Exception | None = None
        try:
            yield
        except (TaoError, MemoryError) as error:
            fault = error
        faults = [fault] if self._comm is None else [fault, *self._comm.allgather(fault)]
        for found in faults:
            if found is not None:
                raise found

    def share(self, application: Application) -> Application:
        """The application with its data spread over the ranks."""
        if self._comm is None or _holds_petsc_data(application):
            return application
        require_petsc()
        from taofw._cli.distribute import distribute

        if any(holds.startswith("->") for holds in class_of(application).fields.values()):
            self.complain(
                f"note: this problem's routines are written for NumPy, so each of the {self.ranks} "
                "ranks evaluates them whole; only the method's own work is shared"
            )
        return distribute(application, self._comm)

    def collect(self, vector: Any) -> Any:
        """All entries of a vector, on the first rank."""
        if isinstance(vector, np.ndarray):
            return vector
        from taofw._cli.distribute import collect

        return collect(vector)

    def abort(self, status: ExitStatus) -> None:
        """End the other ranks, which may be waiting for this one."""
        if self._comm is not None:
            self._comm.Abort(status)


def _holds_petsc_data(application: Application) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    vector, _ = class_of(application).template(application)
    return petsc is not None and isinstance(vector, petsc.Vec)
