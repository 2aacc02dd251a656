import functools
import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from taofw.testing import run_mpi

HERE = Path(__file__).parent
EXAMPLE = HERE.parents[1] / "examples" / "dolfinx_indenter.py"
pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("dolfinx") is None, reason="DOLFINx is not installed"
)
on_one_and_two_ranks = pytest.mark.parametrize("ranks", [1, 2])


@functools.cache
def report(ranks, *options):
    return json.loads(run_mpi(ranks, HERE / "indenter_job.py", EXAMPLE, *options, timeout=400))


def exact_force(depth, model, ball=0.5):
    """Outside the circle of contact the film is a logarithm, or a catenoid, tangent to the ball."""

    def flux(a):
        return a * a / (ball if model == "area" else np.sqrt(ball**2 - a**2))

    def gap(a):
        c = flux(a)
        rise = np.arccosh(1 / c) - np.arccosh(a / c) if model == "area" else -np.log(a)
        return depth - ball + np.sqrt(ball**2 - a**2) - c * rise

    return 2 * np.pi * flux(brentq(gap, 1e-3, 0.45))


@on_one_and_two_ranks
@pytest.mark.parametrize("model", ["linear", "area"])
def test_each_load_step_is_optimal_and_near_the_continuous_solution(ranks, model):
    steps = report(ranks)["steps"]
    assert len(steps) == 4
    for step in steps:
        assert step[model]["residual"] < 1e-6
        assert step[model]["force"] == pytest.approx(exact_force(step["depth"], model), rel=0.02)


def test_two_ranks_agree_with_one():
    for one, two in zip(report(1)["steps"], report(2)["steps"], strict=True):
        for model in ("linear", "area"):
            assert two[model]["fun"] == pytest.approx(one[model]["fun"], rel=1e-9)


@on_one_and_two_ranks
def test_workspace_and_hierarchy_are_built_once_for_all_steps(ranks):
    assert report(ranks)["built"] == {"multilevel": 1, "blmvm": 1, "hierarchy": 1}


def test_quasi_newton_memory_carries_over_to_the_next_step():
    kept, cleared = report(1)["steps"], report(1, "-area_tao_recycle_history", "false")["steps"]
    assert kept[0] == cleared[0]
    # The second step has the same start in both runs, so only memory can make them part.
    with_memory, without = kept[1]["area"]["history"], cleared[1]["area"]["history"]
    assert with_memory[0] == without[0]
    assert with_memory[1] != without[1]


def test_a_prefixed_option_reaches_only_its_solver():
    output = run_mpi(2, EXAMPLE, "-linear_tao_view", timeout=400)
    assert output.count("method: tao_multilevel") == 4
    assert "tao_blmvm" not in output
    assert output.splitlines()[-1].startswith(" 0.20")
