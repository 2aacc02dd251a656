"""`taofw solve`, `list`, `options` and `compare`, against the published minima."""

import os
from pathlib import Path

import numpy as np
import pytest

import taofw
import taofw.problems
from taofw.plugin import hookimpl

BEARING = "solve bearing --size 8 --ny 12"
MINIMUM = -0.1834372196
MODEL = """
from typing import Literal
import numpy as np
import taofw

def make(target: float = 1.0, n: int = 2, side: Literal["above", "below"] = "above", cap=None):
    print("the model speaks")
    best = target if side == "above" else -target
    return taofw.Application(
        np.zeros(n),
        objective_and_gradient=lambda x, g: (((x - best) ** 2).sum(), 2 * (x - best)),
        upper=cap,
    )

def needy(how_many: int):
    return make(n=how_many)

app = make(3.0)
broken = taofw.Application([1.0], objective=lambda x: 1 // 0, finite_differences=True)
undefined = taofw.Application([1.0], objective=lambda x: np.nan, finite_differences=True)

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def model(program):
    Path("model.py").write_text(MODEL)


def test_progress_comes_before_the_report(command):
    ran = command(BEARING)
    lines = ran.out.splitlines()
    assert (ran.status, ran.err, lines[0]) == (0, "", "bearing: 96 variables")
    assert "iter    0" in lines[1] and "\r" not in ran.out
    assert f"{MINIMUM:.10g}" in ran.out.partition("converged")[2]
    assert command(f"{BEARING} --quiet").out.startswith("tao_gpcg converged")


def test_json_holds_the_results_fields_and_nothing_else(command):
    ran = command(f"{BEARING} --json -tao_monitor -tao_view")
    expected = taofw.Solver().solve(taofw.problems.bearing(8, 12))
    for name in ("fun", "gnorm", "success", "reason", "message", "method", "nit", "nfev", "nhev"):
        assert ran.json[name] == getattr(expected, name)
    assert ran.json["fun"] == pytest.approx(MINIMUM, abs=1e-10)
    assert "iter    0" in ran.err and "Components" in ran.err


def test_a_limit_gives_status_1_and_still_the_best_point(command):
    ran = command(f"{BEARING} --method blmvm -tao_max_its 1 --json --output x.npy")
    assert (ran.status, ran.json["reason_name"]) == (1, "DIVERGED_MAXITS")
    app, x = taofw.problems.bearing(8, 12), np.load("x.npy")
    assert x @ (app.matrix @ x) / 2 + app.linear_term @ x == pytest.approx(ran.json["fun"])


@pytest.mark.parametrize(
    ("line", "minimum"),
    [
        ("solve --size 10 --ny=16 --eccentricity 9D-1 bearing", -15.6069959528),
        ("solve -tao_monitor torsion --size 10", -0.4099451729),
        ("solve torsion --size 10 --no-bounded", -0.4277449739),
        ("solve torsion --bounded false --size 1e1 --method LMVM", -0.4277449739),
        ("solve torsion --size 10 --twist -5 --tao-max-its 90", -0.4099451729),
    ],
)
def test_parameters_come_from_the_signature(command, line, minimum):
    assert command(f"{line} --json").json["fun"] == pytest.approx(minimum, abs=1e-9)


def test_the_command_line_outranks_the_environment_and_that_the_files(command, monkeypatch):
    def iterations(more=""):
        return command(f"{BEARING} --json {more}").json["nit"]

    Path("home/.petscrc").write_text("-tao_method blmvm\n-tao_max_its 1\n-tao_nm_lambda 2\n")
    assert iterations() == 1
    Path(".petscrc").write_text("-tao_max_its 2\n")
    assert iterations() == 2
    monkeypatch.setenv("PETSC_OPTIONS", "-tao_max_its 9 -tao_max_it 3")
    assert iterations() == 3
    assert iterations("-tao_max_its 4") == 4
    assert command(f"{BEARING} --json --method tron").json["method"] == "tao_tron"


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("", "name a command"),
        ("slove", "did you mean solve?"),
        ("solve", "PROBLEM"),
        ("solve baering", "did you mean bearing?"),
        ("solve bearing torsion", "one argument too many"),
        ("solve bearing --sise 3", "did you mean --size?"),
        ("solve bearing --jsno", "did you mean --json?"),
        ("solve bearing --size", "--size needs a value"),
        ("solve bearing --size 2.5", "--size takes an integer"),
        ("solve bearing --size -4", "size must be"),
        ("solve bearing --size 1e19", "cannot be built"),
        ("solve bearing --size 1e15", "memory"),
        (f"{BEARING} -tao_max_itz 3", "did you mean -tao_max_it"),
        (f"{BEARING} -tao_max_its -3", "[0, inf)"),
        (f"{BEARING} -tao_lmm_vectors 3", "no effect on tao_gpcg"),
        (f"{BEARING} --method blmvm -pc_type icc", "no effect on tao_blmvm"),
        (f"{BEARING} -inner_tao_max_its 3", "no option"),
        (f"{BEARING} --method lmvm", "cannot take bounds"),
        (f"{BEARING} --tol 1 -tao_gatol 2", "the same thing"),
        (f"{BEARING} --output nowhere/x.npy", "does not exist"),
        (f"{BEARING} --output x.xls", "tell the format"),
        (f"{BEARING} --plot home", "is a folder"),
        (f"{BEARING} --output x.csv -tao_history x.csv", "uses that file already"),
        (f"{BEARING} -options_file none", "none: cannot be read"),
        ("solve absent.py:app", "absent.py: there is no such file"),
        ("list -tao_monitor", "no effect"),
        ("options lmvn", "did you mean tao_lmvm?"),
        ("compare bearing --size 4 -tao_nm_lambda 2", "no effect on any"),
        ("compare bearing --size 4 -tao_lmm_vectors -2", "-tao_lmm_vectors takes"),
        ("compare bearing --size 4 --methods gpcg,lmvm", "cannot take bounds"),
        ("compare bearing --size 4 --methods gpcg -ksp_rtoll 1", "no effect on any"),
        ("compare bearing --size 4 -tao_method gpcg", "--methods"),
    ],
)
def test_bad_input_is_one_line_and_no_work(command, line, phrase):
    ran = command(line)
    assert ran.is_refusal(phrase)
    assert "iter" not in ran.out and os.listdir() == ["home"]


def test_a_wrong_option_in_a_file_is_blamed_on_its_line(command):
    Path(".petscrc").write_text("# mine\n-tao_max_its many\n")
    assert command(BEARING).is_refusal(".petscrc, line 2", "'many'")
    assert command(f"{BEARING} -tao_max_its few").err.startswith("taofw: -tao_max_its takes")


@pytest.mark.parametrize(
    ("subject", "x"),
    [
        ("model.py", [3, 3]),
        ("model.py:app", [3, 3]),
        ("model.py:make --n 3 --target 2 --side below", [-2, -2, -2]),
        ("model.py:make --cap [0.5,4]", [0.5, 1]),
        ("model.py:needy --how-many 1", [1]),
    ],
)
def test_a_model_of_ones_own(command, model, subject, x):
    assert command(f"solve {subject} --json --output x.txt").json["success"]
    assert np.loadtxt("x.txt", ndmin=1) == pytest.approx(x)


def test_faults_in_a_model_name_its_line(command, model):
    assert command("solve model.py:broken").is_refusal("model.py, line 19", "ZeroDivisionError")
    assert "Traceback" in command("solve model.py:broken --traceback").err
    assert command("solve model.py:ap").is_refusal("did you mean app?")
    assert command("solve model.py:np").is_refusal("must be a taofw.Application")
    assert command("solve model.py:needy").is_refusal("needs --how-many")
    assert command("solve model.py:app --n 3").is_refusal("--n is no parameter")
    assert command("solve model.py:app --quiet -in_tao_max_its 3").is_refusal("had no effect")
    Path("typo.py").write_text("x = 1\ny = (\n")
    assert command("solve typo.py:app").is_refusal("typo.py, line 2", "SyntaxError")


def test_nan_is_null_in_json(command, model):
    ran = command("solve model.py:undefined --json")
    assert (ran.status, ran.json["fun"], ran.json["success"]) == (1, None, False)


def test_ctrl_c_reports_the_best_point_and_keeps_the_old_output(command, plug):
    class Impatient:
        @hookimpl
        def taofw_iteration(self, status):
            if status.nit == 2:
                raise KeyboardInterrupt

    plug(Impatient())
    Path("x.txt").write_text("old")
    ran = command(f"{BEARING} --method blmvm --json --output x.txt")
    assert (ran.status, ran.json["nit"], Path("x.txt").read_text()) == (130, 2, "old")


def test_list_tells_needs_and_packages_and_survives_a_broken_part(command, plug):
    class Stranger:
        @hookimpl
        def taofw_methods(self):
            return {"tao_absent": "no_such_module:Method"}

    plug(Stranger(), "stranger")
    rows = {line.split()[0]: line for line in command("list").out.splitlines() if line}
    assert "tao-bound" in rows["tao_tron"] and "Hessian" in rows["tao_tron"]
    assert "Hessian" not in rows["tao_lmvm"] and "Jacobian" in rows["tao_ssils"]
    assert "stranger" in rows["tao_absent"] and "Not usable" in rows["tao_absent"]
    assert {"more-thuente", "stcg", "icc", "progress", "bearing"} <= rows.keys()
    assert [part["name"] for part in command("list --json").json["methods"]] == taofw.methods()


def test_options_and_help(command):
    text = command("options lmvm").out
    assert "-tao_lmm_vectors" in text and "-tao_gatol" in text and "-tao_nm_" not in text
    assert "--eccentricity 0.1" in command("solve bearing --help").out
    assert "-tao_nm_lambda" in command("solve bearing -help").out
    assert "compare" in command("--help").out
    assert command("--version").out == f"taofw {taofw.__version__}\n"


def test_compare_runs_just_the_methods_that_apply(command):
    ran = command("compare bearing --size 8 --ny 12 --json -tao_lmm_vectors 3 --rtol 1e-7")
    results = {result["method"]: result for result in ran.json}
    assert {"tao_blmvm", "tao_bqpip", "tao_gpcg", "tao_tron", "tao_kt"} <= results.keys()
    assert not {"tao_lmvm", "tao_ssils"} & results.keys()
    for result in results.values():
        assert result["fun"] == pytest.approx(MINIMUM, abs=1e-6)
        assert len(result["history"]["gnorm"]) == result["nit"] + 1
    alone = command(f"{BEARING} --json --method blmvm -tao_lmm_vectors 3 --rtol 1e-7").json
    assert results["tao_blmvm"]["nfev"] == alone["nfev"]


def test_compare_tabulates_and_says_what_it_left_out(command):
    ran = command("compare rosenbrock --size 60 -tao_max_its 2")
    rows = [line.split() for line in ran.out.splitlines()[2:]]
    assert ran.status == 1 and "left out tao_nm" in ran.err
    assert {row[1] for row in rows} == {"DIVERGED_MAXITS"}
    assert "tao_lmvm" in {row[0] for row in rows} and "tao_gpcg" not in ran.out
