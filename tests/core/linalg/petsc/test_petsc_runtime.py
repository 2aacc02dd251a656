"""Who starts and stops PETSc and MPI. Each case needs a process of its own."""

import subprocess
import sys

import numpy as np
import pytest

import taofw
from taofw._linalg.petsc import runtime
from taofw.problems import bearing

PRELUDE = """
import sys
import taofw
from taofw._linalg.petsc import runtime
from taofw.problems import bearing
"""


def python(script):
    command = [sys.executable, "-c", PRELUDE + script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_program_without_petsc_neither_starts_nor_needs_it():
    script = """
taofw.TaoInitialize(["program"])
tao = taofw.TaoCreate(None, "tao_gpcg")
assert taofw.TaoSolveApplication(bearing(5), tao).success and runtime.world_rank() == 0
taofw.TaoFinalize()
assert not {"petsc4py", "mpi4py"} & set(sys.modules)

sys.modules["petsc4py"] = None
assert taofw.TaoGetLinearSolver(tao).operator.has_entries
try:
    taofw.Solver("gpcg", options="-pc_type icc").solve(bearing(5))
except taofw.InputError as error:
    print(error)
assert "mpi4py" not in sys.modules
"""
    assert "install petsc4py" in python(script)


def test_what_taofw_started_gets_the_command_line_and_lasts_until_the_exit():
    script = """
taofw.TaoInitialize(["program", "-log_view", "-da_grid_x", "7", "-pc_type", "icc"])
tao = taofw.TaoCreate(None, "tao_gpcg")
taofw.TaoSolveApplication(bearing(5), tao)
from mpi4py import MPI
from petsc4py import PETSc
assert PETSc.Options().getInt("da_grid_x") == 7
taofw.TaoFinalize()
assert not PETSc.Options().hasName("pc_type") and not MPI.Is_finalized()
taofw.TaoInitialize(["again", "-pc_type", "sor"])
assert taofw.TaoSolveApplication(bearing(5), tao).success
"""
    assert "MatICCFactorSym" in python(script)


def test_what_the_host_started_gets_the_command_line_and_keeps_running():
    script = """
from mpi4py import MPI
from petsc4py import PETSc
PETSc.Options()["mine"] = 1
taofw.TaoInitialize(["program", "-log_view", "-da_grid_x", "7", "-pc_type", "icc"])
taofw.TaoSolveApplication(bearing(5), taofw.TaoCreate(MPI.COMM_WORLD, "tao_gpcg"))
assert PETSc.Options().getInt("da_grid_x") == 7
taofw.TaoFinalize()
assert not PETSc.Sys.isFinalized() and not MPI.Is_finalized()
assert PETSc.Options().getAll() == {"mine": "1", "log_view": None}, PETSc.Options().getAll()
"""
    assert "MatICCFactorSym" in python(script)


def test_a_host_that_imports_petsc_after_initializing_gets_the_command_line():
    script = """
taofw.TaoInitialize(["program", "-log_view", "-da_grid_x", "7"])
from mpi4py import MPI
from petsc4py import PETSc
assert PETSc.Options().getInt("da_grid_x") == 7
taofw.TaoFinalize()
assert not PETSc.Sys.isFinalized() and not MPI.Is_finalized()
"""
    assert "Summary" in python(script)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_with_other_numbers_is_refused(scalar, monkeypatch):
    monkeypatch.setattr(runtime.require_petsc(), "ScalarType", scalar)
    with pytest.raises(taofw.InputTypeError, match=f"{scalar.__name__}.*--with-scalar-type=real"):
        taofw.Solver("gpcg", options="-pc_type icc").solve(bearing(3))
