"""What every method for bounds has to get right, judged without its help."""

import numpy as np
import pytest
from bound_problems import fenced, optimality, planted

import taofw
from taofw import Reason, problems

QUADRATIC = ["gpcg", "multilevel", "bqpip"]
FEASIBLE = [*QUADRATIC, "tron", "blmvm"]
METHODS = [*FEASIBLE, "kt"]
SIZES = [1, 2, 3, 7, 20, 40]


def solve(problem, method, scale=1.0, shift=0.0, **keywords):
    """Through callbacks, which for a feasible method fail outside the box."""
    routines = (
        lambda x: scale * problem.value(x) + shift,
        lambda x: scale * (problem.A @ x + problem.c),
        lambda x: scale * problem.A,
    )
    lower, upper = problem.lower, problem.upper
    fun, jac, hess = (fenced(r, lower, upper) if method in FEASIBLE else r for r in routines)
    return taofw.minimize(
        fun, problem.start, jac=jac, hess=hess, lower=lower, upper=upper, method=method, **keywords
    )


def error(problem, result):
    return optimality(result.x, problem.A @ result.x + problem.c, problem.lower, problem.upper)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("make", "arguments", "minimum", "free"),
    [
        (problems.bearing, (8, 12, 0.1), -0.1834372196, 0.625),
        (problems.bearing, (10, 16, 0.9), -15.6069959528, 0.5),
        (problems.bearing, (50, 50, 0.99), -60.1509273215, 0.5),
        (problems.bearing, (100, 100, 0.1), -0.1805743697, 0.677),
        (problems.bearing, (100, 100, 0.9), -20.4707437709, 0.530),
        (problems.torsion, (10, 5.0, True), -0.4099451729, None),
        (problems.torsion, (10, 5.0, False), -0.4277449739, None),
        (problems.torsion, (100, 5.0, True), -0.4183910267, None),
        (problems.torsion, (100, 5.0, False), -0.4391632059, None),
    ],
)
def test_the_published_minima(method, make, arguments, minimum, free):
    app = make(*arguments)
    result = taofw.Solver(method).solve(app)
    assert result.success
    x = result.x
    assert 0.5 * x @ (app.matrix @ x) + app.linear_term @ x == pytest.approx(minimum, rel=1e-8)
    if free is not None:
        assert np.mean(x > np.abs(result.jac)) == pytest.approx(free, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("degenerate", [False, True])
def test_planted_solutions_and_the_multipliers_of_both_bounds(method, degenerate):
    for seed in range(18):
        problem = planted(seed, SIZES[seed % 6], condition=100, degenerate=degenerate)
        result = solve(problem, method, tol=1e-9)
        assert result.success and error(problem, result) < 2e-9, seed
        assert result.x == pytest.approx(problem.x, abs=1e-6)
        assert result.lower_duals == pytest.approx(np.maximum(problem.gradient, 0), abs=1e-6)
        assert result.upper_duals == pytest.approx(np.maximum(-problem.gradient, 0), abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_singular_matrix_whose_minimum_is_a_whole_face(method):
    for seed in range(8):
        problem = planted(seed, 12, condition=10, degenerate=True, rank=5)
        result = solve(problem, method)
        assert result.success and error(problem, result) < 1e-6, seed
        assert problem.value(result.x) == pytest.approx(problem.value(problem.x), abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
def test_the_default_tolerances_suit_any_scale(method, scale, shift):
    for seed in range(6):
        problem = planted(seed, SIZES[seed], condition=30, degenerate=seed % 2)
        result = solve(problem, method, scale, shift)
        assert result.success, seed
        assert result.x == pytest.approx(problem.x, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_box_that_is_a_single_point(method):
    point = np.array([1.0, -2.0, 0.1])
    result = taofw.solve_qp(np.eye(3), np.ones(3), lower=point, upper=point, method=method)
    assert result.success and np.array_equal(result.x, point)
    assert result.lower_duals - result.upper_duals == pytest.approx(point + 1)


@pytest.mark.parametrize("method", ["tron", "blmvm"])
def test_an_objective_that_exists_only_inside_bounds_that_binary_cannot_hold(method):
    lower, upper = 0.1 * np.arange(1, 10), 0.1 * np.arange(1, 10) + 0.7
    pull = np.tile([3.0, 0.0, -3.0], 3)
    routines = (
        lambda x: np.sum((x - lower) ** 1.5 + (upper - x) ** 1.5) + pull @ x,
        lambda x: 1.5 * (np.sqrt(x - lower) - np.sqrt(upper - x)) + pull,
        lambda x: np.diag(0.75 / np.sqrt(x - lower) + 0.75 / np.sqrt(upper - x)),
    )
    fun, jac, hess = (fenced(routine, lower, upper) for routine in routines)
    with np.errstate(divide="ignore"):
        result = taofw.minimize(
            fun, np.full(9, 0.75), jac=jac, hess=hess, lower=lower, upper=upper, method=method
        )
    assert result.success
    assert np.array_equal(result.x[::3], lower[::3]) and np.array_equal(result.x[2::3], upper[2::3])
    assert result.x[1::3] == pytest.approx(lower[1::3] + 0.35)


@pytest.mark.parametrize("method", QUADRATIC)
@pytest.mark.parametrize("quartic", [1.0, 1e-4])
def test_a_quadratic_method_notices_another_objective(method, quartic):
    def fun(x):
        return np.sum((x - 1) ** 2 + quartic * x**4)

    result = taofw.minimize(
        fun,
        np.full(4, 3.0),
        jac=lambda x: 2 * (x - 1) + 4 * quartic * x**3,
        hess=lambda x: np.diag(2 + 12 * quartic * x**2),
        lower=0.0,
        method=method,
    )
    assert result.reason is Reason.DIVERGED_NOT_QUADRATIC and "tao_tron" in result.message
    assert result.fun == fun(result.x)


@pytest.mark.parametrize("method", ["gpcg", "bqpip", "multilevel"])
@pytest.mark.parametrize("seed", range(10))
def test_a_model_that_is_refuted_at_a_restart_leaves_true_values(method, seed):
    """Badly scaled variables make the stopping test start the method afresh."""
    sums = np.triu(np.tril(np.ones((25, 25)), 20)) * np.geomspace(1, 10 ** (2 + seed / 2), 25)
    start = np.random.default_rng(seed).uniform(1, 1.1, 25) * np.linspace(4e-6, 1e-4, 25)

    def fun(x):
        return np.sum((sums @ x) ** 4 - 20 * (sums @ x) ** 2)

    result = taofw.minimize(
        fun,
        start * np.geomspace(1, 1.6e5, 25),
        jac=lambda x: sums.T @ (4 * (sums @ x) ** 3 - 40 * (sums @ x)),
        hess=lambda x: sums.T * (12 * (sums @ x) ** 2 - 40) @ sums,
        method=method,
    )
    assert not result.success and result.fun == fun(result.x)


@pytest.mark.parametrize("method", ["tron", "blmvm", "kt"])
def test_the_plate_meets_the_first_order_conditions(method):
    app = problems.plate(20)
    result = taofw.Solver(method).solve(app)
    gradient = np.empty(400)
    app.objective_and_gradient(result.x, gradient)
    assert result.success and optimality(result.x, gradient, app.lower, np.inf) < 1e-8
    assert np.any(result.lower_duals > 1e-3) and not np.any(result.upper_duals)
