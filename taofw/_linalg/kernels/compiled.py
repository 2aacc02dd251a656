"""The decorator of numba kernels. Importing it loads numba, which takes most of a second."""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize, sigutils

from taofw._linalg.petsc.runtime import world_rank

Function = TypeVar("Function", bound=Callable[..., Any])

_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")  # Of MPICH and Open MPI.


def kernel(function: Function, **settings: Any) -> Function:
    """Compile on the first call, and keep the result on disk if any place is writable."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", **settings)
    compiled._cache = _ForgivingCache(function)  # Numba has no public way to choose a cache.
    return cast(Function, compiled)


def summing_kernel(function: Function) -> Function:
    """Sums may be reordered, so that they vectorize; NaN and Inf keep their meaning."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inlined_kernel(function: Function) -> Function:
    """It allocates nothing, so it counts no references, and costs nothing in another's loop."""
    return kernel(function, forceinline=True, fastmath={"contract"}, _nrt=False)


class _Checksummed(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would end the process, where no handler could help."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, data = stored
        is_sound = hashlib.sha256(data).digest() == digest
        return super().rebuild(context, pickle.loads(data)) if is_sound else None


class _DiskCache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Checksummed


class _ForgivingCache(caching.NullCache):  # type: ignore[misc]
    """Numba's cache, where any failure is a miss. A damaged pickle can raise nearly anything."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._disk = caching.NullCache()
        with contextlib.suppress(RuntimeError, OSError):  # No place is writable.
            self._disk = _DiskCache(function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            found = self._disk.load_overload(signature, context)
            # Ranks that save at the same time can file code under another's argument types.
            if found.signature.args == tuple(sigutils.normalize_signature(signature)[0]):
                return found
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self._disk.save_overload(signature, compiled)
        except Exception:
            with contextlib.suppress(Exception):  # A new index mends a damaged one.
                self._disk.flush()
                self._disk.save_overload(signature, compiled)


@functools.cache
def _announce_compiling() -> None:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Absent, closed or broken.
        if world_rank() == 0 and (sys.stderr.isatty() or _launcher_has_terminal()):
            # From the left edge, and wide enough to cover a line of progress.
            notice = "taofw: compiling kernels for this machine, which takes a few seconds"
            print(f"\r{notice:79}", file=sys.stderr, flush=True)


def _launcher_has_terminal() -> bool:
    """A rank writes to a pipe, which its parent or grandparent copies. Only Linux tells where."""
    process = Path("/proc", str(os.getppid()))
    for _ in ("parent", "grandparent"):
        status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
        if status["Name"].strip().startswith(_LAUNCHERS):
            return os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
        process = Path("/proc", status["PPid"].strip())
    return False
