import numpy as np
import pytest
from tao_l1 import L1Application

import taofw
import taofw.testing


def lasso(seed, rows=60, columns=25, penalty=0.4):
    """Data for which a sparse `answer` meets the conditions Aᵀ(b - A x) ∈ λ ∂‖x‖₁."""
    random = np.random.default_rng(seed)
    A, answer = random.normal(size=(rows, columns)), random.normal(size=columns)
    answer[random.random(columns) < 0.7] = 0
    subgradient = np.where(answer == 0, random.uniform(-0.9, 0.9, columns), np.sign(answer))
    b = A @ (answer + np.linalg.solve(A.T @ A, penalty * subgradient))
    app = L1Application(np.ones(columns), penalty=penalty)
    app.objective = lambda x: np.sum((A @ x - b) ** 2) / 2
    app.gradient = lambda x, out: A.T @ (A @ x - b)
    return app, answer


@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_lasso_gets_its_known_answer_with_exact_zeros(seed, differences):
    app, answer = lasso(seed)
    result = taofw.Solver(options={"tao_fdgrad": differences}).solve(app)
    assert result.success and result.method == "tao_owlqn"
    np.testing.assert_allclose(result.x, answer, atol=1e-6)
    assert np.array_equal(result.x == 0, answer == 0)
    assert result.fun == pytest.approx(app.objective(answer) + 0.4 * np.abs(answer).sum())


def test_monitors_and_options_come_from_the_core(capsys):
    result = taofw.Solver(options="-tao_monitor -tao_lmm_vectors 9", tol=1e-3).solve(lasso(0)[0])
    assert capsys.readouterr().out.count("iter") == result.nit + 1
    assert result.gnorm <= 1e-3 < result.history.gnorm[-2]


def test_the_method_and_the_class_keep_to_each_other():
    with pytest.raises(taofw.InputError, match="tao_owlqn solves l1 problems"):
        taofw.Solver("tao_owlqn").solve(taofw.problems.rosenbrock(2))
    for method in set(taofw.methods()) - {"tao_owlqn"}:
        with pytest.raises(taofw.InputError, match="l1 penalty"):
            taofw.Solver(method).solve(lasso(0)[0])


@pytest.mark.parametrize("penalty", [-1.0, np.nan, np.ones(3)])
def test_a_bad_penalty_is_refused(penalty):
    app = lasso(0)[0]
    app.penalty = penalty
    with pytest.raises(taofw.InputError, match="penalty"):
        taofw.Solver().solve(app)


@pytest.mark.parametrize("ranks", [None, 2])
def test_conformance(ranks):
    taofw.testing.check("tao_owlqn", ranks=ranks)


@pytest.mark.parametrize("lower", [None, -0.3, 0.0])
def test_the_sensitivity_is_that_of_whole_solves(lower):
    def solver_at(t):
        app, solver = lasso(1)[0], taofw.Solver()
        app.penalty, app.lower = 0.4 + t, lower and lower + t
        assert solver.solve(app).success
        return solver

    ahead, behind = solver_at(1e-4).result.x, solver_at(-1e-4).result.x
    change = solver_at(0.0).sensitivity().forward(penalty=1.0, lower=1.0 if lower else 0.0)
    np.testing.assert_allclose(change, (ahead - behind) / 2e-4, atol=1e-4)


def test_a_variable_that_is_about_to_leave_zero_has_no_derivative():
    app, solver = L1Application(np.ones(2), penalty=1.0), taofw.Solver()
    app.objective = lambda x: np.sum((x - [3, -1]) ** 2) / 2
    app.gradient = lambda x, out: x - [3, -1]
    solver.solve(app)
    with pytest.raises(taofw.SensitivityError, match="variable 1 is weakly active"):
        solver.sensitivity()
