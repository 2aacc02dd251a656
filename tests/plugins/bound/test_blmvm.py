"""tao_blmvm on known answers, on planted ones, and beside L-BFGS-B."""

import numpy as np
import pytest
import scipy.optimize
from bound_problems import fenced, optimality, planted

import taofw
from taofw.problems import bearing, obstacle, torsion


def quadratic(A, c):
    def both(x):
        gradient = A @ x + c
        return x @ (gradient + c) / 2, gradient

    return both


def test_the_torsion_minimum_with_and_without_bounds():
    for bounded, minimum in ((True, -0.4099451729), (False, -0.4277449739)):
        result = taofw.Solver("blmvm").solve(torsion(10, bounded=bounded))
        assert result.success and result.fun == pytest.approx(minimum, abs=1e-9)


@pytest.mark.parametrize("search", ["more-thuente", "armijo", "projected"])
@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_planted_solution_and_its_multipliers(seed, degenerate, search):
    qp = planted(seed, degenerate=degenerate)
    both = fenced(quadratic(qp.A, qp.c), qp.lower, qp.upper)
    result = taofw.minimize(
        both,
        qp.start,
        jac=True,
        lower=qp.lower,
        upper=qp.upper,
        method="blmvm",
        tol=1e-10,
        options={"tao_ls_type": search},
    )
    assert result.success and optimality(result.x, both(result.x)[1], qp.lower, qp.upper) <= 1e-10
    np.testing.assert_allclose(result.x, qp.x, atol=1e-6)
    np.testing.assert_allclose(result.lower_duals - result.upper_duals, qp.gradient, atol=1e-6)


def test_held_variables_leave_the_steps_of_lmvm_on_the_others():
    """The matrix models the reduced Hessian, however strongly the held variables are coupled."""
    qp, free = planted(0), np.arange(20) % 2 == 0
    c, options = np.where(free, qp.c, 1e3), "-tao_max_its 12"
    lower = np.where(free, -np.inf, 0.0)
    full = taofw.solve_qp(qp.A, c, lower=lower, method="blmvm", options=options)
    reduced = taofw.solve_qp(qp.A[free][:, free], c[free], method="lmvm", options=options)
    np.testing.assert_allclose(full.x[free], reduced.x, atol=1e-7)


@pytest.mark.parametrize("problem", [bearing, torsion, obstacle])
def test_it_needs_about_as_few_evaluations_as_lbfgsb_with_many_active_bounds(problem):
    app = problem(30)
    both, x0 = quadratic(app.matrix, app.linear_term), np.zeros(900)
    lower = app.lower
    upper = np.inf if app.upper is None else app.upper
    errors = []

    def watched(x):
        errors.append(optimality(x, both(x)[1], lower, upper))
        return both(x)

    def evaluations():
        count = next(i for i, error in enumerate(errors) if error <= 1e-6 * errors[0])
        errors.clear()
        return count

    taofw.minimize(watched, x0, jac=True, lower=lower, upper=upper, method="blmvm", rtol=1e-8)
    ours = evaluations()
    options = {"maxcor": 5, "ftol": 0, "gtol": 0}
    bounds = scipy.optimize.Bounds(lower, upper)
    scipy.optimize.minimize(watched, x0, jac=True, bounds=bounds, options=options)
    assert ours <= 1.2 * evaluations()
