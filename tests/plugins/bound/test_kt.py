import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

import taofw
from taofw import InputError, Reason, problems

INNER = ["tao_ssils", "tao_ssfls"]


def solve_with(inner, app):
    return taofw.Solver("tao_kt", options={"tao_kt_method": inner}).solve(app)


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize(
    ("app", "minimum"),
    [
        (problems.bearing(8, 12), -0.1834372196),
        (problems.bearing(50, eccentricity=0.99), -60.1509273215),
        (problems.torsion(10), -0.4099451729),
    ],
)
def test_published_minima(inner, app, minimum):
    result = solve_with(inner, app)
    assert result.success, result.message
    assert result.fun == pytest.approx(minimum, abs=1e-9)
    assert result.history.fun.min() > minimum - 1e-9
    assert np.all(result.x >= app.lower)
    np.testing.assert_allclose(result.jac, app.matrix @ result.x + app.linear_term, atol=1e-13)


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
def test_a_nonlinear_objective_at_any_scale(inner, scale, shift):
    rates = np.array([0.5, 2.0, 30.0, -1.0])
    result = taofw.minimize(
        lambda x: scale * np.sum(np.exp(x) - rates * x) + shift,
        np.ones(4),
        jac=lambda x: scale * (np.exp(x) - rates),
        hess=lambda x: scale * np.diag(np.exp(x)),
        lower=0,
        upper=3,
        method="tao_kt",
        options={"tao_kt_method": inner},
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0, np.log(2), 3, 0], rtol=1e-8)


def test_without_bounds_or_a_hessian():
    result = taofw.minimize(
        scipy.optimize.rosen, [-1.2, 1], jac=scipy.optimize.rosen_der, method="tao_kt"
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-6)


@pytest.mark.parametrize("inner", INNER)
def test_a_maximum_is_not_reported_as_a_minimum(inner):
    app = taofw.Application(
        [0.3],
        objective=lambda x: np.cos(x[0]),
        gradient=lambda x, g: -np.sin(x),
        hessian=lambda x, H: -np.diag(np.cos(x)),
        lower=-50,
        upper=50,
    )
    result = solve_with(inner, app)
    assert result.reason is Reason.DIVERGED_NOT_CONVEX
    assert result.fun == np.cos(result.x[0]) <= np.cos(0.3)
    assert "tao_tron" in result.message


def test_the_inner_method_takes_its_own_options():
    app = problems.torsion(5)
    options = "-tao_kt_method tao_ssfls -tao_ssfls_rho 2.5"
    assert taofw.Solver("tao_kt", options=options).solve(app).success
    with pytest.raises(InputError, match="tao_ssfls_rho has no effect"):
        taofw.Solver("tao_kt", options="-tao_ssfls_rho 2.5").solve(app)


@pytest.mark.parametrize("inner", ["tao_blmvm", "tao_kt"])
def test_a_minimizer_is_refused_as_the_inner_method(inner):
    with pytest.raises(InputError, match="takes a complementarity method"):
        solve_with(inner, problems.torsion(3))


def test_without_the_plugin_the_error_says_to_install_it():
    program = (
        "import taofw, taofw.plugin, tao_mcp; taofw.plugin.unregister(tao_mcp);"
        "taofw.solve_qp([[1.0]], [1.0], lower=0, method='tao_kt')"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "InputError: tao_ssils is not installed: install tao-mcp" in done.stderr
