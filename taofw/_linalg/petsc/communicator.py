"""How ranks learn of each other's exceptions, so that all raise or the job ends, and none hangs.

At the end of a guarded block the ranks vote on a communicator of their own. A rank that has
failed votes at once and waits for the others. If they never come, because they sit in a
collective call that it skipped, it prints its traceback and aborts the job.

Ctrl-C reaches the ranks at different moments, so inside a block it is only noted, and raised
by all at the next vote or reduction.
"""

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from taofw._errors import InputError, TaoError
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.vector_pool import VectorPool

PATIENCE_VARIABLE = "TAOFW_MPI_PATIENCE"
_PATIENCE = 10.0  # Seconds: far above the skew of ranks in step, and short enough to sit out.
_VOTES_BETWEEN_CLEANUPS = 8  # A cleanup is a message too, so this adds an eighth to the votes.


class Communicator:
    """The ranks of one communicator. As a context manager, it is the guarded block."""

    def __init__(self, vector: Any) -> None:
        self.petsc_comm = vector.getComm()
        self.comm = self.petsc_comm.tompi4py()
        self.channel = _channel_of(self.comm)
        self.pool = VectorPool(vector)
        self.messages = 0
        self._patience = _patience()
        self._entered: list[float] = []
        self._longest = 0.0

    def __enter__(self) -> None:
        self.channel.open()
        self._entered.append(time.perf_counter())

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        began = self._entered.pop()
        try:
            # An exception that all ranks have already passes through the outer blocks.
            if error is None or error is not self.channel.shared:
                self._vote(error)
                if self._entered:  # The outermost block is a whole solve.
                    self._longest = max(self._longest, time.perf_counter() - began)
        finally:
            self.channel.close()

    def interrupt(self) -> NoReturn:
        """Raise the Ctrl-C that all ranks have just learnt of."""
        self.channel.interrupted = False
        self._raise(KeyboardInterrupt())

    def _vote(self, error: BaseException | None) -> None:
        channel = self.channel
        tally = np.array([error is not None, channel.interrupted, self.pool.held()], dtype=np.int64)
        request = channel.comm.Iallreduce(MPI.IN_PLACE, tally, MPI.BOR)
        if error is None:
            request.Wait()
        else:
            self._wait_or_abort(request, error)
        self.messages += 1
        channel.count += 1
        failed, interrupted, held = tally.tolist()
        if failed:
            return self._share(error)
        if interrupted:
            self.interrupt()
        self.pool.take_back(held)
        if channel.count % _VOTES_BETWEEN_CLEANUPS == 0:
            require_petsc().garbage_cleanup(self.petsc_comm)
        return None

    def _wait_or_abort(self, request: MPI.Request, error: BaseException) -> None:
        # The others may just be slow, but hardly much slower than they have ever been.
        limit, began = self._patience + 2 * self._longest, time.perf_counter()
        while not request.Test():
            if time.perf_counter() - began > limit:
                self._abort(error, limit)
            with contextlib.suppress(KeyboardInterrupt):
                time.sleep(1e-4)

    def _abort(self, error: BaseException, waited: float) -> None:
        sys.stdout.flush()
        sys.stderr.write(
            "".join(traceback.format_exception(error))
            + f"taofw: rank {self.comm.rank} raised this and the other ranks did not answer in "
            f"{waited:.1f} s, so the job ends. Set {PATIENCE_VARIABLE} to wait longer.\n"
        )
        sys.stderr.flush()
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        MPI.COMM_WORLD.Abort(1)

    def _share(self, error: BaseException | None) -> None:
        """A rank that failed keeps its own exception; the others get a copy of the first."""
        comm = self.channel.comm
        first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
        parcel = comm.bcast(
            _pack(error) if error is not None and comm.rank == first else None, first
        )
        self.channel.interrupted = False
        if error is None:
            self._raise(_unpack(first, *parcel))
        self.channel.shared = error

    def _raise(self, error: BaseException) -> NoReturn:
        self.channel.shared = error if self.channel.depth else None
        try:
            raise error
        finally:
            del error  # Or this frame and the exception would keep each other alive.


class _ErrorChannel:
    """What all solves on one communicator share, since one may run inside another's callback."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.count = self.depth = 0
        self.interrupted = False
        self.shared: BaseException | None = None
        self._catching = False

    def open(self) -> None:
        if self.depth == 0:
            self._catching = (
                threading.current_thread() is threading.main_thread()
                and signal.getsignal(signal.SIGINT) is signal.default_int_handler
            )
            if self._catching:
                signal.signal(signal.SIGINT, self._note_interrupt)
        self.depth += 1

    def close(self) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.shared = None
            if self._catching:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note_interrupt(self, number: int, frame: object) -> None:
        if self.interrupted:  # The user insists.
            raise KeyboardInterrupt
        self.interrupted = True


@functools.cache
def _channel_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())


def _channel_of(comm: MPI.Intracomm) -> _ErrorChannel:
    """Kept on the communicator and freed with it: MPI has only so many to give."""
    if isinstance(channel := comm.Get_attr(_channel_key()), _ErrorChannel):
        return channel
    comm.Set_attr(_channel_key(), channel := _ErrorChannel(comm))
    return channel


def _patience() -> float:
    given = os.environ.get(PATIENCE_VARIABLE, _PATIENCE)
    with contextlib.suppress(ValueError):
        if float(given) > 0:
            return float(given)
    raise InputError(f"{PATIENCE_VARIABLE} must be a number of seconds > 0, not {given!r}")


def _pack(error: BaseException) -> tuple[list[bytes], str, str]:
    """The exception, then its classes in case it cannot be rebuilt; its message and traceback."""
    forms = []
    for form in (error, *type(error).__mro__):
        with contextlib.suppress(Exception):
            forms.append(pickle.dumps(form))
    return forms, str(error), "".join(traceback.format_exception(error))


def _unpack(rank: int, forms: list[bytes], message: str, trace: str) -> BaseException:
    error: BaseException = TaoError(message)
    for pickled in forms:
        with contextlib.suppress(Exception):
            form = pickle.loads(pickled)
            error = form if isinstance(form, BaseException) else _instance(form, message)
            break
    error.add_note(f"Raised on rank {rank}:\n{trace.rstrip()}")
    return error


def _instance(kind: type[BaseException], message: str) -> BaseException:
    """Made without `__init__`, whose arguments are unknown."""
    error = kind.__new__(kind, message)
    str(error)  # Fails if the class cannot do without it.
    return error
