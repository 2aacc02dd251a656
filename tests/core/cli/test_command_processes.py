"""The command as real processes: descriptors, PETSc's options, missing extras and mpiexec."""

import json
import os
import subprocess
import sys
from pathlib import Path

import mpi_jobs
import numpy as np
import pytest

from taofw import Solver
from taofw.problems import bearing, plate

pytestmark = pytest.mark.usefixtures("program")

BEARING = "solve bearing --size 8 --ny 12"
MINIMUM = pytest.approx(-0.1834372196, abs=1e-9)
WITHOUT_EXTRAS = (
    "import sys; sys.modules.update(dict.fromkeys(['petsc4py', 'mpi4py', 'matplotlib']));"
    "from taofw._cli import main; sys.exit(main())"
)


def process(line, start=("-m", "taofw"), **settings):
    settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | settings
    words = [sys.executable, *start, *line.split()]
    return subprocess.run(words, text=True, timeout=120, **settings)


def on_two_ranks(line):
    return mpi_jobs.run(2, "-m", "taofw", *line.split(), check=False, cwd=Path.cwd())


def test_petsc_gets_its_options_and_its_output_stays_out_of_the_json():
    done = process(f"{BEARING} --json -ksp_type cg -pc_type icc -ksp_monitor -log_view")
    assert done.returncode == 0 and json.loads(done.stdout)["fun"] == MINIMUM
    assert "KSP Residual norm" in done.stderr and "PCApply" in done.stderr


@pytest.mark.parametrize("option", ["-log_veiw", "-ksp_rtoll"])
def test_an_option_that_petsc_does_not_know_is_bad_input(option):
    done = process(f"{BEARING} --json {option} 1")
    assert (done.returncode, done.stdout) == (2, "")
    assert option in done.stderr and done.stderr.count("\n") == 1


def test_without_petsc_or_matplotlib():
    done = process(BEARING, ("-c", WITHOUT_EXTRAS))
    assert done.returncode == 0 and "iter    0" in done.stdout and "-0.1834372196" in done.stdout
    done = process(f"{BEARING} -pc_type icc", ("-c", WITHOUT_EXTRAS))
    assert done.returncode == 2 and "install petsc4py" in done.stderr
    launched = os.environ | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}
    done = process(BEARING, ("-c", WITHOUT_EXTRAS), env=launched)
    assert (done.returncode, done.stdout) == (2, "") and "mpi4py" in done.stderr


def test_the_launcher_of_another_mpi_is_refused():
    done = process(BEARING, env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"})
    assert done.returncode == 2 and "2 ranks were started, but MPI sees 1" in done.stderr


@pytest.mark.parametrize("form", ["", "--json"])
def test_a_reader_that_has_left_causes_no_traceback(form):
    reader, writer = os.pipe()
    os.close(reader)
    done = process(f"{BEARING} {form}", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_ranks_share_one_solve_and_speak_once():
    done = on_two_ranks(f"{BEARING} --output x.npy -tao_history h.csv --plot p.png")
    assert done.returncode == 0, done.stderr
    assert [done.stdout.count(text) for text in ("on 2 ranks", "iter    0", "converged")] == [1] * 3
    assert np.load("x.npy") == pytest.approx(Solver().solve(bearing(8, 12)).x, abs=1e-7)
    assert np.loadtxt("h.csv", delimiter=",", skiprows=1)[-1, 1] == MINIMUM
    assert Path("p.png").stat().st_size > 10_000


def test_numpy_routines_on_ranks_say_what_is_not_shared():
    done = on_two_ranks("solve plate --size 4 --json")
    assert json.loads(done.stdout)["fun"] == pytest.approx(Solver().solve(plate(4)).fun)
    assert done.stderr.count("evaluates them whole") == 1


def test_lcp_on_ranks():
    Path("M").write_text("2 1\n-1 3\n")
    Path("q").write_text("-4 5\n")
    done = on_two_ranks("lcp M q --output x.txt")
    assert done.returncode == 0 and "on 2 ranks" in done.stdout
    assert np.loadtxt("x.txt") == pytest.approx([2, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("app = 1 / (1 - MPI.COMM_WORLD.rank) and bearing(2)", "line 5: ZeroDivisionError"),
        ("app = distribute(bearing(2), MPI.COMM_SELF)", "repeat each other's work"),
    ],
)
def test_bad_input_on_any_rank_ends_all_with_one_line(model, message):
    Path("model.py").write_text(
        "from mpi4py import MPI\nfrom taofw._cli.distribute import distribute\n"
        f"from taofw.problems import bearing\n\n{model}\n"
    )
    done = on_two_ranks("solve model.py:app")
    assert (done.returncode, done.stderr.count(message)) == (2, 1), done.stderr
