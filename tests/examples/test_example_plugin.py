"""The example package, installed into a folder that only child processes see."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import taofw

PACKAGE = Path(__file__).parents[2] / "examples" / "tao-spg"

SOLVE = """
import sys, taofw
from scipy.optimize import rosen, rosen_der, rosen_hess
result = taofw.minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess, options=sys.argv[1])
assert result.success and abs(result.x - 1).max() < 1e-5, result
"""

RESIDUALS = """
import numpy as np, taofw, taofw.plugin as api
A, b = np.diag(np.arange(2.0, 8)) + 0.5, np.arange(6.0)

class OneSolve(api.Method):
    def __init__(self, setup):
        super().__init__(setup)
        self.ksp = setup.ksp("cr", setup.preconditioner("none"))
    def start(self, problem):
        return api.State.at(problem.start)
    def step(self, state):
        self.ksp.prepare(self.problem.hessian(state))
        state.x += self.ksp.solve(-state.gradient, api.Goal(max_iterations=3)).step
        self.problem.evaluate(state)

@api.hookimpl
def taofw_methods():
    return {"tao_one": OneSolve}

api.register(__import__("__main__"))
result = taofw.solve_qp(A, -b, method="one", options="-tao_max_its 1")
krylov = np.column_stack([b, A @ b, A @ A @ b])
assert np.allclose(result.x, krylov @ np.linalg.lstsq(A @ krylov, b)[0], atol=1e-10)
"""


def run(*arguments, **settings):
    job = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=400, **settings
    )
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    target = tmp_path_factory.mktemp("site")
    offline = ("--no-build-isolation", "--no-deps", "--no-index", "--disable-pip-version-check")
    run("-m", "pip", "install", *offline, "--target", target, PACKAGE)
    environment = os.environ | {"PYTHONPATH": str(target)}
    return lambda *arguments: run(*arguments, env=environment, cwd=target)


def test_help_lists_every_part_and_option(python):
    assert "tao_spg" not in taofw.methods()
    lines = python("-c", SOLVE, "-help").splitlines()
    for kind, name in {
        "method": "tao_spg",
        "line search": "gll",
        "KSP": "cr",
        "monitor": "rate",
    }.items():
        (listing,) = (line for line in lines if line.startswith(f"Installed {kind}"))
        assert name in listing.partition(": ")[2].split(", ")
    for option in ("-tao_spg_max_scale", "-tao_gll_window"):
        assert any(option in line for line in lines)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("-tao_method spg -tao_ls_type armijo", ["method: tao_spg", "line search: armijo"]),
        (
            "-tao_method nls -tao_ls_type gll -tao_nls_ksp_type cr -tao_monitor_type rate",
            ["line search: gll", "KSP: cr", "iter    1   rate = "],
        ),
    ],
)
def test_its_parts_combine_with_ours_by_option(python, options, shown):
    output = python("-c", SOLVE, f"{options} -tao_view")
    for text in shown:
        assert text in output


def test_its_ksp_minimizes_the_residual_over_the_krylov_space(python):
    python("-c", RESIDUALS)


def test_its_own_conformance_tests_pass(python):
    assert "2 passed" in python("-m", "pytest", "-p", "no:cacheprovider", PACKAGE / "tests")


def test_the_manual_shows_the_method_as_it_is():
    page = PACKAGE.parents[1] / "docs" / "plugins.md"
    assert (PACKAGE / "tao_spg" / "spg.py").read_text() in page.read_text()
