"""Whole programs under mpiexec: faults that end the job, Ctrl-C, checkpoints, the example."""

import re
import signal
from pathlib import Path

import mpi_jobs
import pytest

EXAMPLE = Path(__file__).parents[4] / "examples" / "bearing_dmda.py"

PRELUDE = """
import sys, time
import numpy as np
from petsc_data import WORLD, Spread
import taofw
from taofw.problems import bearing
"""


def test_a_rank_that_fails_while_the_others_communicate_ends_the_job():
    script = """
def objective(x):
    if WORLD.rank == 1:
        raise ValueError("a bad element")
    return x.norm()

taofw.minimize(objective, Spread(4).vec(np.ones(4)))
"""
    patience = {"TAOFW_MPI_PATIENCE": "0.5"}
    done = mpi_jobs.run(2, "-c", PRELUDE + script, check=False, env=patience, timeout=60)
    assert done.returncode != 0
    assert re.search(r"in objective\n.*ValueError: a bad element\ntaofw: rank 1", done.stderr, re.S)


def test_a_fault_in_a_method_on_one_rank_ends_the_job():
    script = """
from petsc_data import PETSc
from taofw._problem.counters import Counters

def fail(*arguments):
    raise MemoryError("no room")

if WORLD.rank == 1:
    Counters.count_function = fail
x0 = PETSc.Vec().createGhost([1 - WORLD.rank], (1, None))
x0.set(1.0)
taofw.minimize(lambda x: (x.dot(x), 2 * x), x0, jac=True)
"""
    patience = {"TAOFW_MPI_PATIENCE": "0.5"}
    done = mpi_jobs.run(2, "-c", PRELUDE + script, check=False, env=patience, timeout=60)
    assert done.returncode != 0 and "MemoryError: no room" in done.stderr


def test_ctrl_c_at_the_launcher_leaves_every_rank_with_the_result():
    script = """
def announce(status):
    if status.nit == 1 and WORLD.rank == 0:
        print("running", flush=True)
    time.sleep(0.3 * WORLD.rank)

solver = taofw.Solver("blmvm", tol=0, callback=announce)
try:
    solver.solve(Spread(900).quadratic(bearing(30)))
except KeyboardInterrupt:
    values = WORLD.allgather((solver.result.reason.name, solver.result.fun < 0))
    print(values, flush=True)
"""
    job = mpi_jobs.launch(2, "-c", PRELUDE + script)
    started = job.stdout.readline()
    job.send_signal(signal.SIGINT)
    done = mpi_jobs.finish(job, timeout=60)
    assert started == "running\n"
    assert done.stdout.count(str([("DIVERGED_USER", True)] * 2)) == 2, done.stdout + done.stderr


def test_a_checkpoint_resumes_in_a_new_job_on_the_same_ranks_only(tmp_path):
    script = """
app = Spread(96).quadratic(bearing(8, 12))
options = "-tao_checkpoint saved -tao_checkpoint_every 1 -tao_resume -pc_type gamg "
solve = lambda options: taofw.Solver("gpcg", rtol=1e-9, options=options).solve(app)
if sys.argv[1] == "begin":
    assert not solve(options + "-tao_max_its 2").success
elif sys.argv[1] == "resume":
    seen = []
    solver = taofw.Solver("gpcg", rtol=1e-9, options=options, callback=seen.append)
    resumed, unbroken = solver.solve(app), solve("-pc_type gamg")
    assert seen[0].nit >= 2 and resumed.success and resumed.x.equal(unbroken.x)
"""
    mpi_jobs.run(2, "-c", PRELUDE + script, "begin", cwd=tmp_path)
    saved = (tmp_path / "saved").read_bytes()
    refused = mpi_jobs.run(3, "-c", PRELUDE + script, "resume", cwd=tmp_path, check=False)
    assert len(re.findall(r"InputError.*rank", refused.stderr)) >= 1, refused.stderr
    assert (tmp_path / "saved").read_bytes() == saved
    mpi_jobs.run(2, "-c", PRELUDE + script, "resume", cwd=tmp_path)


@pytest.mark.parametrize(
    ("ranks", "options", "minimum"),
    [
        (1, "-da_grid_x 8 -da_grid_y 12", -0.1834372196),
        (2, "-da_grid_x 10 -da_grid_y 16 -ecc 0.9 -da_processors_x 2 -pc_type asm", -15.6069959528),
        (3, "-da_grid_x 10 -da_grid_y 16 -ecc 0.9 -tao_method tao_tron", -15.6069959528),
    ],
)
def test_the_dmda_example_finds_the_published_minimum(ranks, options, minimum):
    output = mpi_jobs.run(ranks, EXAMPLE, *options.split(), "-tao_monitor").stdout
    assert float(re.search(r"minimum (\S+),", output)[1]) == pytest.approx(minimum, rel=1e-8)
    assert len(re.findall(r"^iter +0 ", output, re.MULTILINE)) == 1
