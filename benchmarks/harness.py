"""What the benchmarks share: one fresh process a run, an independent check, and PETSc's TAO.

Import this module before NumPy: it limits BLAS to one thread.
"""

import os

for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import argparse  # noqa: E402
import concurrent.futures  # noqa: E402
import multiprocessing  # noqa: E402
import resource  # noqa: E402
from collections.abc import Callable, Iterable, Sequence  # noqa: E402
from typing import Any  # noqa: E402

import numpy as np  # noqa: E402

_LONG_SECONDS = 10


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    return arguments


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a top-level function in a new process, so that no run warms or bloats another."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(function, *arguments).result()


def median_run(run: Callable[[], Any], seconds: Callable[[Any], float]) -> Any:
    """The middle one of five runs, or the only one if it is long enough to average out noise."""
    runs = [run()]
    if seconds(runs[0]) < _LONG_SECONDS:
        runs += [run() for _ in range(4)]
    return sorted(runs, key=seconds)[len(runs) // 2]


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def projected_gradient_norm(x: Any, gradient: Any, lower: Any = None, upper: Any = None) -> float:
    """The check on every solver's answer; inf for a point outside the bounds."""
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    if np.any(x < lower) or np.any(x > upper):
        return np.inf
    held = ((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0))
    return float(np.linalg.norm(np.where(held, 0.0, gradient)))


def petsc(options: str = "") -> Any:
    """The PETSc module, with `options` in its database."""
    from mpi4py import MPI  # noqa: F401  (the prebuilt PETSc finds its MPI through this import)
    from petsc4py import PETSc

    PETSc.Options().insertString(options)
    return PETSc


def petsc_matrix(matrix: Any) -> Any:
    """A sequential PETSc matrix with the entries of a SciPy CSR array."""
    module = petsc()
    rows = (matrix.indptr.astype(module.IntType), matrix.indices.astype(module.IntType))
    return module.Mat().createAIJ(matrix.shape, csr=(*rows, matrix.data), comm=module.COMM_SELF)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, ready for docs/performance.md. Rows appear as they are produced."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print(flush=True)
