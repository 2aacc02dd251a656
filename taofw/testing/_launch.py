"""Runs Python under `mpiexec`, with a time limit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from taofw._errors import TaoError

_GRACE_SECONDS = 10


def run_mpi(ranks: int, *arguments: str | Path, timeout: float = 120) -> str:
    """What `mpiexec -n ranks python *arguments` prints; it imports what this process can.

    Raises `AssertionError`, with the job's output, if it fails or outlasts `timeout` seconds.
    """
    command = [_mpiexec(), "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        # Open MPI 4 and 5 otherwise refuse more ranks than cores.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    pipe = subprocess.PIPE
    job = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, text=True, env=environment
    )
    try:
        output, errors = job.communicate(timeout=timeout)
        fault = f"ended with status {job.returncode}" if job.returncode else ""
    except subprocess.TimeoutExpired:
        output, errors = _end(job)
        fault = f"did not end within {timeout:g} s"
    except BaseException:
        _end(job)
        raise
    if fault:
        raise AssertionError(f"the job on {ranks} ranks {fault}\n{output[-4000:]}{errors[-4000:]}")
    return output


def _mpiexec() -> str:
    # The launcher must match mpi4py's library, so the environment's own comes first.
    found = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if found is None:
        raise TaoError("mpiexec is neither beside Python nor on PATH: install MPI and taofw[petsc]")
    return found


def _end(job: "subprocess.Popen[str]") -> tuple[str, str]:
    job.terminate()  # Unlike a kill, this lets mpiexec end its ranks.
    try:
        return job.communicate(timeout=_GRACE_SECONDS)
    except subprocess.TimeoutExpired:
        job.kill()
        job.wait()
        return "", ""
