"""For checks that run inside an MPI job: uneven layouts, and a report from every rank."""

import json
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from mpi4py import MPI

import taofw
from taofw._linalg.petsc.backend import PetscBackend
from taofw._linalg.petsc.runtime import require_petsc

PETSc = require_petsc()
WORLD = MPI.COMM_WORLD


class Spread:
    """`size` entries in unequal shares; of three ranks, the middle one has none."""

    def __init__(self, size, comm=WORLD):
        cut = size // 3
        cuts = {1: [0, size], 2: [0, cut, size], 3: [0, cut, cut, size]}[comm.size]
        self.comm, self.mine = comm, slice(cuts[comm.rank], cuts[comm.rank + 1])
        self.sizes = (self.mine.stop - self.mine.start, size)
        self.backend = PetscBackend(self.vec(np.zeros(size)), "x")
        self.space = self.backend.space

    def vec(self, whole):
        vector = PETSc.Vec().createMPI(self.sizes, comm=self.comm)
        vector.setArray(np.asarray(whole, dtype=float)[self.mine])
        return vector

    def mat(self, whole, kind="aij"):
        rows = scipy.sparse.csr_array(whole)[self.mine]
        entries = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        mat = PETSc.Mat().createAIJ((self.sizes, self.sizes), csr=entries, comm=self.comm)
        if kind == "shell":
            shell = PETSc.Mat().createPython(mat.getSizes(), Products(mat), comm=self.comm)
            return shell.setUp()
        if kind == "sbaij":
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return mat if kind == "aij" else mat.convert(kind, PETSc.Mat())

    def whole(self, part):
        entries = part.getArray(readonly=True) if isinstance(part, PETSc.Vec) else part
        return np.concatenate(self.comm.allgather(np.array(entries)))

    def quadratic(self, app, kind="aij"):
        """A SciPy quadratic program with a scalar lower bound, on these ranks."""
        matrix, linear = self.mat(app.matrix, kind), self.vec(app.linear_term)
        return taofw.Application(matrix=matrix, linear_term=linear, lower=app.lower)


class Products:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, shell, x, y):
        self.mat.mult(x, y)


def run_checks(namespace):
    """Run the functions called check_*, and write each one's failure, or "", to argv[1]."""
    warnings.simplefilter("error", taofw.TaoWarning)
    report, wanted = {}, sys.argv[2:]
    for name, routine in namespace.items():
        if name.startswith("check_") and (name in wanted or not wanted):
            if WORLD.rank == 0:
                print(name, flush=True)  # If the job hangs, its last line tells where.
            failure = ""
            try:
                routine()
            except BaseException:
                failure = f"rank {WORLD.rank}: {traceback.format_exc()}"
                print(failure, file=sys.stderr, flush=True)
            report[name] = "".join(WORLD.allgather(failure))
    if WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(report))
