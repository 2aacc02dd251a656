"""Runs Python under `mpiexec`, with a time limit."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from taofw._errors import TaoError

_GRACE_SECONDS = 10  # For mpiexec to end its ranks on a busy machine.

# A test machine may have fewer cores than ranks: allow that, and let a waiting rank yield.
_SHARING_CORES = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def run_mpi(ranks: int, *arguments: str | Path, timeout: float = 120) -> str:
    """What `mpiexec -n ranks python *arguments` prints; it imports what this process can.

    Raises `AssertionError`, with the job's output, if it fails or outlasts `timeout` seconds.
    """
    done = finish(launch(ranks, *arguments), timeout)
    if done.returncode:
        raise _failure(f"ended with status {done.returncode}", done.stdout, done.stderr)
    return done.stdout


def launch(
    ranks: int, *arguments: object, env: Mapping[str, str] | None = None, cwd: Path | None = None
) -> subprocess.Popen[str]:
    # The launcher must match mpi4py's library, so the environment's own comes first.
    search = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None:
        raise TaoError("mpiexec is neither beside Python nor on PATH: install MPI and taofw[petsc]")
    modules = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    # MPICH's sleeping wait pays only where other work competes for the cores.
    busy = hasattr(os, "getloadavg") and os.getloadavg()[0] > 2 * (os.cpu_count() or 1)
    own = {"PATH": search, "PYTHONPATH": modules, "MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(busy))}
    return subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)],
        env={**os.environ, **_SHARING_CORES, **own, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(job: subprocess.Popen[str], timeout: float = 120) -> subprocess.CompletedProcess[str]:
    try:
        output, errors = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        raise _failure(f"did not end within {timeout:g} s", *_end(job)) from None
    except BaseException:
        _end(job)
        raise
    return subprocess.CompletedProcess(job.args, job.returncode, output, errors)


def _end(job: subprocess.Popen[str]) -> tuple[str, str]:
    job.terminate()  # Unlike a kill, this lets mpiexec end its ranks.
    try:
        return job.communicate(timeout=_GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        job.kill()
        job.wait()
        return "", ""


def _failure(what: str, output: str, errors: str) -> AssertionError:
    return AssertionError(f"the MPI job {what}\n{output[-4000:]}{errors[-4000:]}")
