"""Real `mpiexec` jobs for tests, with a time-out that leaves no process behind."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent

# MPICH spins while it waits. With more ranks than free cores, a waiting rank must yield instead.
YIELDING = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}


def launch(ranks, *arguments, env=None, cwd=None):
    """Start `python *arguments` on `ranks` ranks; modules in tests/ can be imported there."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    mpiexec = shutil.which("mpiexec", path=search)
    assert mpiexec, "mpiexec is not installed: run the tests by `make test`"
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, *map(str, arguments)],
        env=os.environ | YIELDING | {"PYTHONPATH": path, "PATH": search} | (env or {}),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(job, timeout=120):
    """Wait for a launched job, and fail the test if it hangs."""
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        job.send_signal(signal.SIGTERM)  # mpiexec passes it on to the ranks.
        try:
            out, err = job.communicate(timeout=10)
        except subprocess.TimeoutExpired:
            job.kill()
            out, err = job.communicate()
        raise AssertionError(f"the job hung for {timeout} s\n{out}\n{err}") from None
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def run(ranks, *arguments, timeout=120, check=True, env=None, cwd=None):
    """Run `python *arguments` on `ranks` ranks. With `check`, it must exit with status 0."""
    done = finish(launch(ranks, *arguments, env=env, cwd=cwd), timeout)
    assert not (check and done.returncode), (
        f"the job exited with {done.returncode}\n{done.stdout}\n{done.stderr}"
    )
    return done
