import attrs
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from mcp_problems import METHODS, Planted, natural_residual

import taofw
from taofw import InputError, Reason, problems

pytestmark = pytest.mark.parametrize("method", METHODS)

FORMS = {
    "dense": lambda matrix: matrix,
    "sparse": scipy.sparse.csr_array,
    "matrix-free": scipy.sparse.linalg.aslinearoperator,
    "no transpose": lambda matrix: scipy.sparse.linalg.LinearOperator(matrix.shape, matrix.dot),
}


def solve(problem, method, form="dense", rows=1.0, **keywords):
    rows = rows * np.ones(problem.x0.size)
    jac = form and (lambda x: FORMS[form](rows[:, None] * problem.jacobian(x)))
    return taofw.solve_mcp(
        lambda x: rows * problem.F(x),
        problem.x0,
        jac=jac,
        method=method,
        **problem.bounds,
        **keywords,
    )


def assert_solved(result, problem):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, problem.answer, atol=1e-7)
    assert np.all((problem.lower <= result.x) & (result.x <= problem.upper))


@pytest.mark.parametrize("form", [*FORMS, None])
def test_planted_solutions(method, form):
    for seed in range(6):
        problem = Planted(seed)
        result = solve(problem, method, form)
        assert_solved(result, problem)
        assert result.nit <= 40
        np.testing.assert_array_equal(result.jac, problem.F(result.x))
        # Variables land exactly on their bounds, so that the multipliers are there.
        duals = result.lower_duals - result.upper_duals
        np.testing.assert_allclose(duals, problem.at_answer, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        "-tao_ls_type more-thuente",
        "-tao_ls_type projected",
        "-tao_ls_type unit",
        "-tao_armijo_memory_size 5",
        "-tao_ksp_type lu",
        "-tao_ksp_type gmres",
        "-tao_pc_type jacobi",
        "-tao_gmres_restart 5",
        "-tao_subset_type mask",
        "-tao_ksp_type petsc -ksp_type bcgs",
        "-tao_fd_products",
    ],
)
def test_every_part_can_be_exchanged(method, options):
    for seed in range(2):
        problem = Planted(seed)
        result = solve(problem, method, "sparse", options=options)
        assert_solved(result, problem)
        assert result.nit <= 40


def test_a_direct_solve_is_the_default_for_entries_only(method):
    problem = Planted(0)
    assembled, free = solve(problem, method, "sparse"), solve(problem, method, "matrix-free")
    assert assembled.nit - assembled.counts["linear iterations"] in (0, 1)  # The last may polish.
    assert free.counts["linear iterations"] > 2 * free.nit


def test_a_preconditioner_for_the_direct_solve_is_refused(method):
    with pytest.raises(InputError, match="takes no preconditioner"):
        solve(Planted(0), method, options="-tao_ksp_type lu -tao_pc_type ilu")


@pytest.mark.parametrize("form", ["dense", "no transpose"])
@pytest.mark.parametrize("decades", [(-8, -8), (8, 8), (-8, 8), (-14, 0)])
def test_the_scale_of_the_rows_does_not_matter(method, form, decades):
    for seed in range(4):
        problem = Planted(seed)
        rows = 10 ** np.random.default_rng(seed).uniform(*decades, 20)
        result = solve(problem, method, form, rows)
        assert_solved(result, problem)
        assert result.nit <= 50


def test_a_tiny_row_is_solved_too(method):
    result = taofw.solve_mcp(lambda x: [x[0] - 1, 1e-12 * (x[1] ** 3 - 8)], [0, 20], method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 2], rtol=1e-8)


def test_every_iterate_reports_the_true_residual(method):
    seen = []
    result = taofw.Solver(method, callback=seen.append).solve(problems.billups())
    assert result.counts["recoveries"] >= 1
    for status in seen:
        x = status.x[0]
        F = (x - 1) ** 2 - 1.01
        assert status.gnorm == pytest.approx(abs(np.hypot(x, F) - x - F), abs=1e-14)
        assert status.fun == pytest.approx(status.gnorm**2 / 2)


def test_only_the_infeasible_method_leaves_the_box(method):
    outside = False
    for seed in range(5):
        problem, visited = Planted(seed), []
        plain = problem.F
        problem.F = lambda x, plain=plain, visited=visited: visited.append(x.copy()) or plain(x)
        assert_solved(solve(problem, method, None), problem)
        outside |= np.any((visited < problem.lower) | (visited > problem.upper))
    assert outside == (method == "tao_ssils")


def test_the_default_start_is_zero(method):
    seen = []
    result = taofw.solve_mcp(lambda x: x - 2, lower=[-1, -1], method=method, callback=seen.append)
    np.testing.assert_array_equal(seen[0].x, [0, 0])
    np.testing.assert_allclose(result.x, [2, 2])


@pytest.mark.parametrize(
    ("F", "x0", "answer"),
    [
        (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], [1, 1]),
        (lambda x: np.arctan(x - 3), [500.0], [3]),
        (lambda x: (x - 1) ** 3, [4.0], [1]),
        # ‖F‖ has false minima, and the flow of F leads away from the root for one of the signs.
        (lambda x: x**3 - 2 * x + 2, [1.0], [-1.7692923542]),
        (lambda x: -(x**3) + 2 * x - 2, [1.0], [-1.7692923542]),
        (
            lambda x: [
                x[0] + ((5 - x[1]) * x[1] - 2) * x[1] - 13,
                x[0] + ((x[1] + 1) * x[1] - 14) * x[1] - 29,
            ],
            [0.5, -2],
            [5, 4],
        ),
    ],
)
def test_without_bounds_it_solves_equations(method, F, x0, answer):
    result = taofw.solve_mcp(F, x0, method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_a_singular_jacobian_is_not_fatal(method, form):
    random = np.random.default_rng(1)
    factor = random.integers(-3, 4, (8, 3)).astype(float)
    matrix = factor @ factor.T
    rhs = matrix @ random.uniform(size=8)
    for lower in (-np.inf, 0.0):
        result = taofw.solve_mcp(
            lambda x: matrix @ x - rhs,
            np.zeros(8),
            jac=lambda x: FORMS[form](matrix),
            lower=lower,
            method=method,
        )
        assert result.success, result.message
        assert natural_residual(result.x, matrix @ result.x - rhs, lower) < 1e-8
        assert np.abs(result.x).max() < 1e3


def test_an_infinite_derivative_on_a_bound_is_not_fatal(method):
    @np.errstate(all="ignore")
    def both(x):
        return np.sqrt(x) - [2, -1], np.diag(0.5 / np.sqrt(x))

    result = taofw.solve_mcp(both, [0, 0], jac=True, lower=0, method=method)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [4, 0])


def test_a_jacobian_of_nan_is_named(method):
    result = taofw.solve_mcp(lambda x: x - 1, [0.0], jac=lambda x: [[np.nan]], method=method)
    assert result.reason is Reason.DIVERGED_NAN
    assert "Jacobian" in result.message


@pytest.mark.parametrize("option", ["delta 1e30", "rho 40"])
def test_a_strict_descent_test_falls_back_on_the_gradient(method, option):
    def run(options):
        return taofw.solve_mcp(
            lambda x: np.arctan(x - [3, 4]), [9, 12], method=method, options=options
        )

    assert "gradient steps" not in run("").counts
    result = run(f"-{method}_{option}")
    assert result.counts["gradient steps"] > 0
    np.testing.assert_allclose(result.x, [3, 4])


def test_the_non_monotone_search_lets_the_residual_rise(method):
    def rises(memory, x0):
        options = {"tao_armijo_memory_size": memory}
        result = taofw.solve_mcp(
            lambda x: x + 0.7 * np.sin(x), [x0], method=method, options=options
        )
        assert result.success
        return np.any(np.diff(result.history.fun) > 0)

    assert any(rises(10, x0) for x0 in range(10, 30))
    assert not any(rises(1, x0) for x0 in range(10, 30))


@pytest.mark.parametrize(
    ("F", "x0", "lower"),
    [
        (lambda x: x * x + 1, [3.0], None),
        (lambda x: 1e-12 * (x * x + 1), [3.0], None),
        (lambda x: -1 - x, [1.0], 0),
        (lambda x: -1 / (1 + np.abs(x)), [0.0], 0),
        (lambda x: [x[0] - x[1], x[0] - x[1] - 1], [0, 0], None),
        (lambda x: [x[0] - x[1], x[1] - x[0] - 1], [0, 0], 0),
    ],
)
def test_no_solution_is_no_success(method, F, x0, lower):
    result = taofw.solve_mcp(F, x0, lower=lower, method=method)
    assert result.reason is Reason.DIVERGED_STALLED
    assert result.nit < 1000


def test_a_failure_names_the_worst_component(method):
    def F(x):
        return np.where(np.arange(6) == 4, x * x + 7, x - 1)

    result = taofw.solve_mcp(F, np.zeros(6), method=method)
    assert not result.success
    assert "may be no solution" in result.message
    assert "worst components of Φ are -7 at 4" in result.message


def test_an_impossible_tolerance_ends_promptly(method):
    result = taofw.Solver(method, tol=1e-30).solve(problems.obstacle_mcp(10))
    assert result.reason is Reason.DIVERGED_STALLED
    assert result.gnorm < 1e-13
    assert result.nit < 30
    assert "recoveries" not in result.counts


def test_a_start_at_the_answer_succeeds_at_once(method):
    app, solver = problems.cournot(), taofw.Solver(method)
    result = solver.solve(attrs.evolve(app, x0=solver.solve(app).x))
    assert result.success
    assert result.nit <= 8


@pytest.mark.parametrize("last", [5, 12])
@pytest.mark.parametrize("app", [problems.billups(), problems.obstacle_mcp(400, 1)])
def test_a_perturbed_solve_resumes_exactly(method, app, last, tmp_path):
    options = {"tao_checkpoint": tmp_path / "saved", "tao_resume": True}
    unbroken = taofw.Solver(method).solve(app)
    assert not taofw.Solver(method, options=options | {"tao_max_its": last}).solve(app).success
    resumed = taofw.Solver(method, options=options).solve(app)
    np.testing.assert_array_equal(resumed.x, unbroken.x)
    assert (resumed.nit, resumed.nfev) == (unbroken.nit, unbroken.nfev)


def test_rows_that_are_flat_at_the_start(method):
    result = taofw.solve_mcp(
        lambda x: np.tanh(x - 2) - 0.3,
        [-17.0, 9.0, 20.0],
        jac=lambda x: np.diag(1 / np.cosh(np.clip(x - 2, -300, 300)) ** 2),
        method=method,
    )
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 2 + np.arctanh(0.3))
