"""tao_cg: the five formulas and the restart."""

import itertools

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import taofw

START = np.array([-1.2, 1.0, 0.5, -0.3])
BETAS = {
    "fr": lambda g, old, d: (g @ g) / (old @ old),
    "pr": lambda g, old, d: g @ (g - old) / (old @ old),
    "prp": lambda g, old, d: max(0, g @ (g - old) / (old @ old)),
    "hs": lambda g, old, d: g @ (g - old) / (d @ (g - old)),
    "dy": lambda g, old, d: (g @ g) / (d @ (g - old)),
}


@pytest.mark.parametrize("eta", [0.1, np.inf])
@pytest.mark.parametrize("kind", BETAS)
def test_the_directions_are_those_of_the_formula(kind, eta):
    seen, options = [], {"tao_cg_type": kind, "tao_cg_eta": eta, "tao_max_its": 25}
    taofw.minimize(rosen, START, jac=rosen_der, method="cg", options=options, callback=seen.append)
    expected, betas = -rosen_der(START), []
    for before, after in itertools.pairwise(seen):
        d = (after.x - before.x) / after.step_length
        np.testing.assert_allclose(d, expected, rtol=1e-6, atol=1e-8)
        g, old = rosen_der(after.x), rosen_der(before.x)
        beta = BETAS[kind](g, old, d)
        betas.append(0 if abs(g @ old) > eta * (g @ g) or g @ (beta * d - g) >= 0 else beta)
        expected = betas[-1] * d - g
    assert any(betas) and (eta > 1 or not all(betas))


@pytest.mark.parametrize("kind", BETAS)
def test_every_formula_solves(kind):
    result = taofw.minimize(
        rosen, [-1.2, 1], jac=rosen_der, method="cg", options={"tao_cg_type": kind}
    )
    assert result.success and result.x == pytest.approx(1.0, abs=1e-5)


@pytest.mark.parametrize("search", ["armijo", "projected"])
def test_other_searches_solve(search):
    result = taofw.minimize(
        rosen, [-1.2, 1], jac=rosen_der, method="cg", options={"tao_ls_type": search}
    )
    assert result.success and result.x == pytest.approx(1.0, abs=1e-5)


def test_exact_searches_end_a_quadratic_after_as_many_steps_as_it_has_eigenvalues():
    """The eigenvalues are those of M⁻¹A."""
    mass = np.geomspace(1, 1e4, 30)
    A = mass * np.tile([1.0, 4.0, 9.0], 10)
    app = taofw.Application(np.zeros(30), matrix=np.diag(A), linear_term=-mass, inner_product=mass)
    result = taofw.Solver("cg", options="-tao_ls_gtol 1e-10 -tao_gttol 1e-9").solve(app)
    assert result.nit == 3 and result.x == pytest.approx(mass / A)


def test_a_search_that_fails_in_the_noise_of_f_is_followed_by_steepest_descent():
    result = taofw.minimize(
        lambda x: (rosen(x) + 1e6) - 1e6, [-1.2, 1.0] * 3, jac=rosen_der, method="cg", tol=1e-8
    )
    assert result.success and np.linalg.norm(rosen_der(result.x)) <= 1e-8
