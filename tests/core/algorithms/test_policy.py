"""The preconditioner auto: what it pays for, in each family of methods."""

import numpy as np
import pytest
import scipy.sparse
from sparse_problems import error, network, shifted

import taofw
from taofw import Solver
from taofw.problems import bearing, obstacle

GPCG = "-tao_method gpcg -tao_gpcg_pc_type auto"


def ways(result):
    names = (name for name, count in result.counts.items() if count)
    return {name.split()[-1] for name in names if name.startswith("iterations with")}


@pytest.mark.parametrize("options", [GPCG, "-tao_method bqpip", "-tao_method kt"])
@pytest.mark.parametrize(
    ("app", "costly"),
    [(network(6000), set()), (shifted(obstacle(80), 1.0), set()), (bearing(110), {"multigrid"})],
    ids=["network", "dominant", "mesh"],
)
def test_a_set_up_is_paid_for_only_where_jacobi_is_slow(options, app, costly):
    result = Solver(rtol=1e-8, options=options).solve(app)
    assert result.success and error(app, result.x) < 1e-4
    assert ways(result) - {"Jacobi"} == costly
    assert result.counts["linear iterations"] < 400


@pytest.mark.parametrize("method", ["nls", "ntr", "tron"])
def test_newton_factors_an_ill_conditioned_matrix_of_middling_size(method):
    size = 2000
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)) * size**2
    truth = np.sin(np.linspace(0, np.pi, size + 2)[1:-1] ** 2 / np.pi)
    load = line @ truth + truth**3
    result = taofw.minimize(
        lambda x: (x @ (line @ x) / 2 + np.sum(x**4) / 4 - load @ x, line @ x + x**3 - load),
        np.zeros(size),
        jac=True,
        hess=lambda x: line + scipy.sparse.diags_array(3 * x**2),
        method=method,
        options={f"tao_{method}_pc_type": "auto"},
        rtol=1e-8,
    )
    assert result.success and np.allclose(result.x, truth, atol=1e-6)
    assert "Cholesky" in ways(result) and result.counts["linear iterations"] < 500


@pytest.mark.parametrize("options", [GPCG, "-tao_method bqpip"])
def test_a_resumed_solve_makes_the_same_choices(options, tmp_path):
    def solve(more=""):
        return Solver(rtol=1e-8, options=f"{options} {more}").solve(bearing(65))

    whole = solve()
    assert ways(whole) == {"Jacobi", "Cholesky"}
    for stop in (1, 3, whole.nit - 1):
        solve(f"-tao_checkpoint {tmp_path}/{stop} -tao_max_its {stop}")
        resumed = solve(f"-tao_checkpoint {tmp_path}/{stop} -tao_resume")
        assert np.array_equal(resumed.x, whole.x) and resumed.counts == whole.counts
