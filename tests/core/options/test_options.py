import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import taofw
from taofw import InputError, TaoWarning


def solve(**arguments):
    return taofw.minimize(rosen, [-1.2, 1.0], jac=rosen_der, **arguments)


@pytest.mark.parametrize(
    "options",
    [
        "-tao_max_its 3",
        "-tao_max_it 3",
        "--tao_max_its=3",
        "-TAO_MAX_ITS 3e0",
        "-tao_fmin -1e3 -tao_max_its 3",
        "-tao_max_its 9 -tao_max_it 3",
        {"tao_max_its": 3},
        {"-tao_max_its": np.int64(3)},
    ],
)
def test_spellings_of_one_option(options):
    assert solve(options=options).nit == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-tao_max_itz 3", "did you mean -tao_max_it"),
        ({"lmm_vectors": 3}, "did you mean -tao_lmm_vectors"),
        ("-tao_max_its -1", r"integer in \[0, inf\)"),
        ("-tao_max_its 2.5", "integer"),
        ("-tao_max_its", "needs a value"),
        ("-tao_gatol nan", r"\[0, inf\)"),
        ("-tao_monitor maybe", "true or false"),
        ("-tao_lmm_scale_type broiden", "did you mean broyden"),
        ("tao_max_its 3", "dash"),
        ("-tao_cg_eta 0.5", "no effect on tao_lmvm.*tao_cg"),
        ("-tao_fd", "no effect on tao_lmvm"),
        ("-tao_method bfgs", "'bfgs': choose from"),
        ("-ksp_type gmres", "no effect on tao_lmvm"),
        ("-tao_method lmvn", "did you mean tao_lmvm"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message):
    def fun(x):
        raise AssertionError("evaluated")

    with pytest.raises(InputError, match=message):
        taofw.minimize(fun, [1.0], method="lmvm", options=options)


def test_an_option_that_another_choice_switches_off_is_checked_and_warned_of():
    with pytest.warns(TaoWarning, match="-tao_nls_nu1 has no effect"):
        assert solve(method="nls", options="-tao_nls_nu1 0.2").success
    with pytest.raises(InputError, match="takes a number"):
        solve(method="nls", options="-tao_nls_nu1 small")


def test_later_sources_win(program, monkeypatch):
    def iterations(*words, **arguments):
        taofw.TaoInitialize(["program", "its-own-argument", *words], **arguments)
        return solve(options="-tao_max_its 1").nit

    assert iterations() == 1
    (program / "home/.petscrc").write_text("# a comment\n-tao_max_its 2\n")
    assert iterations() == 2
    (program / ".petscrc").write_text("-tao_max_it 3\n")
    assert iterations() == 3
    (program / "named").write_text("-tao_max_its 4\n")
    assert iterations(file_name="named") == 4
    monkeypatch.setenv("PETSC_OPTIONS", "-tao_max_its 9 -tao_max_it 5")
    assert iterations(file_name="named") == 5
    assert iterations("-tao_max_its", "6") == 6
    assert iterations("-options_file", "named") == 4
    taofw.TaoFinalize()
    assert solve().success


def test_command_line_overrides_the_programs_method(program):
    taofw.TaoInitialize(["-tao_method", "tao_cg"])
    assert solve(method="lmvm").method == "tao_cg"


def test_prefixes_keep_solvers_apart(program):
    taofw.TaoInitialize("-a_tao_max_its 2 -b_tao_max_its 4 -b_tao_method cg -tao_max_its 6")
    app = taofw.problems.rosenbrock(4)
    results = [taofw.Solver("lmvm", prefix=prefix).solve(app) for prefix in ("a_", "b_", "")]
    assert [(r.method, r.nit) for r in results] == [("tao_lmvm", 2), ("tao_cg", 4), ("tao_lmvm", 6)]


def test_database_refuses_misspelling_and_reports_what_nobody_read(program):
    taofw.TaoInitialize("-tao_gatoll 1")
    with pytest.raises(InputError, match="did you mean -tao_gatol"):
        solve()
    taofw.TaoInitialize("-tao_cg_eta 0.2 -mx 8 -tao_max_its 50")
    solve(method="lmvm")
    with pytest.warns(TaoWarning, match=r"no solver read these options: -tao_cg_eta$"):
        taofw.TaoFinalize()


def test_help_lists_the_options_of_every_plugin(program, capsys):
    taofw.TaoInitialize(["-help"], None, "My program")
    text = capsys.readouterr().out
    for expected in ("My program", "-tao_lmm_vectors <5>", "-tao_ssils_rho", "-tao_gpcg_pc_type"):
        assert expected in text


def test_import_reads_no_arguments_and_loads_nothing_heavy():
    program = """
import sys, taofw
result = taofw.minimize(lambda x: ((x @ x) ** 2, 4 * (x @ x) * x), [1.0, 2.0], jac=True)
heavy = {"mpi4py", "petsc4py", "numba", "pyamg", "jax", "matplotlib", "tao_bound.tron"}
assert result.success and not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program, "-tao_max_its", "0"], check=True)
