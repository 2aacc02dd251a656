import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.optimize

import taofw
from taofw import InputError, Solver, TaoWarning
from taofw._solver.checkpoint.records import decode, encode
from taofw.problems import rosenbrock, torsion


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solve.ckpt"


def solve(path, app=None, method="lmvm", **options):
    options = {f"tao_{name}": value for name, value in options.items()}
    return Solver(method, options={"tao_checkpoint": path, **options}).solve(app or rosenbrock(6))


def assert_same(resumed, whole):
    assert np.array_equal(resumed.x, whole.x) and np.array_equal(resumed.history, whole.history)
    assert (resumed.nfev, resumed.njev, resumed.reason) == (whole.nfev, whole.njev, whole.reason)


def test_resume_goes_on_from_the_last_iteration(path):
    whole, seen = Solver("lmvm").solve(rosenbrock(6)), []
    assert solve(path, resume=True, max_its=13).nit == 13
    options = {"tao_checkpoint": path, "tao_resume": True}
    resumed = Solver("lmvm", options=options, callback=seen.append).solve(rosenbrock(6))
    assert seen[0].nit == 13
    assert_same(resumed, whole)
    assert_same(solve(path, resume=True), whole)


def test_resume_from_another_start_and_with_a_search_that_remembers(path):
    search = {"ls_type": "armijo", "armijo_memory_size": 4}
    whole, elsewhere = solve(path, **search), rosenbrock(6)
    solve(path, max_its=9, **search)
    elsewhere.x0 = np.zeros(6)
    assert_same(solve(path, elsewhere, resume=True, **search), whole)


def test_a_kill_in_the_middle_of_a_write_leaves_the_last_checkpoint(path):
    program = f"""
import os, signal, taofw
from taofw.problems import rosenbrock
def doom(status):
    if status.nit == 7:
        os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
options = {{"tao_checkpoint": {str(path)!r}, "tao_checkpoint_every": 3}}
taofw.Solver("lmvm", options=options, callback=doom).solve(rosenbrock(6))
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    assert solve(path, resume=True, max_its=0).nit == 6
    assert_same(solve(path, resume=True), Solver("lmvm").solve(rosenbrock(6)))
    assert os.listdir(path.parent) == [path.name]


def test_a_full_disk_costs_neither_the_checkpoint_nor_the_solve(path, monkeypatch):
    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    solve(path, max_its=5)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(TaoWarning, match="No space left"):
        assert solve(path, resume=True).success
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_any_damage_is_refused_and_the_file_left_alone(path):
    solve(path, max_its=5)
    sound = path.read_bytes()
    places = [*range(0, 60, 3), *range(60, len(sound), 197), len(sound) - 1]
    flipped = [sound[:i] + bytes([sound[i] ^ 64]) + sound[i + 1 :] for i in places]
    for damaged in [*flipped, *(sound[:i] for i in places), sound + b"\n"]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            solve(path, resume=True)
        assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "tron"}, "method tao_blmvm, not tao_tron"),
        ({"app": torsion(5)}, "size 16, not 25"),
        ({"app": torsion(4, twist=6.0)}, "other values"),
        ({"app": attrs.evolve(torsion(4), upper=9.0)}, "other bounds"),
        ({"lmm_vectors": 7}, "another size"),
    ],
)
def test_another_solves_checkpoint_is_refused(path, change, message):
    original = {"app": torsion(4), "method": "blmvm"}
    solve(path, max_its=1, **original)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        solve(path, resume=True, **(original | change))
    assert path.read_bytes() == before


def test_wrong_paths_and_options(path):
    path.write_text("my thesis")
    with pytest.raises(InputError, match="not a taofw checkpoint"):
        solve(path)
    assert path.read_text() == "my thesis"
    with pytest.raises(InputError, match="must exist"):
        solve(path.parent / "missing" / "file")
    with pytest.raises(InputError, match="need -tao_checkpoint"):
        Solver(options="-tao_resume").solve(rosenbrock(2))


@attrs.define
class Pair:
    step: np.ndarray
    weight: float


@attrs.define
class Record:
    pairs: list[Pair]
    newest: Pair | None
    reason: taofw.Reason


def test_records_are_rebuilt_from_their_annotations():
    pair, arrays = Pair(np.arange(3), -np.inf), []
    stored = encode(Record([pair], pair, taofw.Reason.DIVERGED_NAN), arrays, "state")
    record = decode(stored, arrays, Record([], None, taofw.Reason.CONTINUE_ITERATING))
    assert record.reason is taofw.Reason.DIVERGED_NAN
    for copy in (record.pairs[0], record.newest):
        assert (type(copy), copy.step.tolist(), copy.weight) == (Pair, [0, 1, 2], -np.inf)
    with pytest.raises(taofw.TaoError, match=r"state\.newest, a function"):
        encode(Record([], lambda: 0, taofw.Reason.DIVERGED_NAN), [], "state")


def stored_problem(method):
    """The problems of the stored files. At the start, their arithmetic is exact."""
    matrix = 2.0625 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
    load = np.arange(12) % 5 - 2.25
    if method in ("tao_gpcg", "tao_bqpip", "tao_multilevel"):
        return taofw.Application(matrix=matrix, linear_term=load, lower=-0.5, upper=1.0)
    plane = scipy.optimize.LinearConstraint(np.ones((1, 12)), 1.0, 1.0)
    if method == "tao_qpip":
        return taofw.Application(matrix=matrix, linear_term=load, lower=-0.5, constraints=plane)
    app = taofw.Application(np.zeros(12))
    if method in ("tao_pdipm", "tao_almm"):
        app.constraints = plane
    if method not in ("tao_nm", "tao_lmvm", "tao_cg", "tao_nls", "tao_ntr"):
        app.lower, app.upper = -0.5, 1.0
    derivatives = (lambda x, g: matrix @ x + x**3 + load, lambda x, H: matrix + np.diag(3 * x**2))
    if method in ("tao_ssils", "tao_ssfls"):
        app.function, app.jacobian = derivatives
    elif method in ("tao_lm", "tao_dfls"):
        app.residual, app.jacobian = derivatives
    else:
        app.objective = lambda x: x @ matrix @ x / 2 + np.sum(x**4) / 4 + load @ x
        app.gradient, app.hessian = derivatives
    return app


STORED = sorted(Path(__file__).parents[1].glob("checkpoints-v*/*.ckpt"))


@pytest.mark.parametrize("file", STORED, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_stored_files_still_open(path, file):
    """Each is `solve(path, stored_problem(method), method, max_its=1)`. Never rewrite them."""
    shutil.copy(file, path)
    method = file.stem
    app = stored_problem(method)
    assert solve(path, app, method, resume=True, max_its=0).nit == 1
    resumed = solve(path, app, method, resume=True)
    assert resumed.success
    np.testing.assert_allclose(resumed.x, Solver(method).solve(app).x, atol=1e-6)
