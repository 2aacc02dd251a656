"""The trust-region Newton method for bounds."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from bound_problems import optimality, planted
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import taofw
from taofw import Reason, problems

SOLVERS = [
    "",
    "-tao_tron_ksp_type stcg",
    "-tao_tron_ksp_type cg -tao_tron_pc_type jacobi",
    "-tao_tron_ksp_type gltr -tao_tron_pc_type jacobi",
    "-tao_tron_pc_type none -tao_subset_type mask",
]


def rosenbrock(x0=(-1.2, 1.0, -1.2, 1.0, 1.0, 0.5), scale=1.0, shift=0.0, **keywords):
    second = {} if "hessp" in keywords else {"hess": lambda x: scale * rosen_hess(x)}
    keywords = {"jac": lambda x: scale * rosen_der(x), "method": "tron"} | second | keywords
    return taofw.minimize(lambda x: scale * rosen(x) + shift, x0, **keywords)


def membrane(side, well):
    """Torsion with a quartic term, which a positive `well` makes concave around zero."""
    base = problems.torsion(side)
    A, c, area = base.matrix, base.linear_term, 1 / (side + 1) ** 2
    return {
        "fun": lambda x: 0.5 * x @ (A @ x) + c @ x + area * np.sum(5000 * x**4 - well * x**2),
        "x0": np.zeros(side * side),
        "jac": lambda x: A @ x + c + area * (2e4 * x**3 - 2 * well * x),
        "hess": lambda x: A + scipy.sparse.diags_array(area * (6e4 * x**2 - 2 * well)),
        "lower": base.lower,
        "upper": base.upper,
    }


def residual(problem, result):
    return optimality(result.x, problem["jac"](result.x), problem["lower"], problem["upper"])


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
def test_rosenbrock_against_a_bound_at_any_scale(options, scale, shift):
    result = rosenbrock([-1.2, 1], scale, shift, upper=[0.5, np.inf], options=options)
    assert result.success and result.nit < 60
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-7)
    assert result.upper_duals / scale == pytest.approx([1, 0], abs=1e-5)


@pytest.mark.parametrize("size", [6, 250])
def test_hessian_products_suffice(size):
    result = rosenbrock(np.full(size, 2.0), hessp=rosen_hess_prod, lower=0.0)
    assert result.success and result.x == pytest.approx(np.ones(size), abs=1e-5)


@pytest.mark.parametrize("options", SOLVERS)
def test_indefinite_quadratics_end_at_local_minima(options):
    for seed in range(12):
        random = np.random.default_rng(seed)
        A, c = random.normal(size=(10, 10)), random.normal(size=10)
        A += A.T
        result = taofw.solve_qp(A, c, lower=-1, upper=2, method="tron", options=options)
        assert result.success and optimality(result.x, A @ result.x + c, -1, 2) < 1e-7, seed
        free = (result.x > -1) & (result.x < 2)
        assert np.all(np.linalg.eigvalsh(A[np.ix_(free, free)]) > 0)
        assert np.all(np.diff(result.history.fun) <= 1e-12)


def test_it_leaves_a_ridge_that_the_gradient_never_points_away_from():
    result = taofw.solve_qp(np.diag([1, 3, -1]), [1, 1, 0], lower=-2, upper=2, method="tron")
    assert result.success and np.abs(result.x) == pytest.approx([1, 1 / 3, 2])


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("weights", [None, np.geomspace(1e-2, 1e2, 20)])
def test_steps_fill_the_radius_in_the_users_norm_and_it_grows(options, weights):
    problem, seen = planted(0), []
    app = taofw.Application(
        problem.start, matrix=problem.A, linear_term=problem.c, inner_product=weights
    )
    app.lower, app.upper = problem.lower, problem.upper
    solver = taofw.Solver("tron", options=f"{options} -tao_trust0 1e-3", callback=seen.append)
    assert solver.solve(app).x == pytest.approx(problem.x, abs=1e-5)
    assert seen[0].radius == 1e-3 and seen[3].radius > 1e-2
    for before, after in itertools.pairwise(seen[:4]):
        length = np.sqrt(np.sum((after.x - before.x) ** 2 * (1 if weights is None else weights)))
        assert length == pytest.approx(before.radius, rel=1e-2)


def test_a_solver_that_measures_steps_by_its_preconditioner_still_fills_the_radius():
    app, options = problems.torsion(12), "-tao_tron_ksp_type gltr -tao_tron_pc_type jacobi"
    A, c = 1e8 * app.matrix, 1e8 * app.linear_term
    result = taofw.solve_qp(A, c, lower=-1, upper=0.2, method="tron", options=options)
    assert result.success and result.nit < 12


def test_corrections_carry_it_along_a_narrow_curved_valley():
    def solve(options):
        return taofw.minimize(
            lambda x: 1e6 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
            [-1.2, 1.0],
            jac=lambda x: 2e6 * (x[1] - x[0] ** 2) * np.array([-2 * x[0], 1]) + [2 * x[0] - 2, 0],
            hess=lambda x: [[1.2e7 * x[0] ** 2 - 4e6 * x[1] + 2, -4e6 * x[0]], [-4e6 * x[0], 2e6]],
            lower=-2.0,
            options=options,
        )

    corrected, straight = solve(""), solve("-tao_tron_corrections 0")
    assert corrected.method == "tao_tron" and corrected.success and straight.success
    assert corrected.x == pytest.approx([1, 1], abs=1e-5)
    assert corrected.nhev < 0.6 * straight.nhev


@pytest.mark.parametrize(
    "option",
    [
        "max_pgits 1",
        "max_faces 1",
        "cg_rtol 0.001",
        "mu 0.49",
        "eta2 0.999",
        "sigma2 1.1",
        "corrections 2",
        "multilevel",
    ],
)
def test_each_option_changes_the_path_but_not_the_answer(option):
    app, changed = problems.plate(24), False
    for radius, upper in ((100, None), (0.1, np.maximum(app.lower, 0.12))):
        app.upper = upper
        usual, other = (
            taofw.Solver("tron", options=f"-tao_trust0 {radius} {options}").solve(app)
            for options in ("", f"-tao_tron_{option}")
        )
        assert other.success and other.x == pytest.approx(usual.x, abs=1e-6)
        changed |= not np.array_equal(other.history.fun, usual.history.fun)
    assert changed


def test_eta1_decides_which_steps_are_shortened():
    lenient, strict = (
        rosenbrock(options=f"-tao_tron_corrections 0 -tao_tron_eta2 0.999 -tao_tron_eta1 {eta1}")
        for eta1 in (1e-4, 0.999)
    )
    assert lenient.success and strict.success
    assert strict.nfev / strict.nit > lenient.nfev / lenient.nit


def test_a_large_sparse_problem_gets_multilevel_steps_and_needs_few_hessians():
    problem = membrane(110, well=0.0)
    result = taofw.minimize(**problem)
    on_faces = taofw.minimize(**problem, options="-tao_tron_multilevel false")
    assert result.method == "tao_tron" and result.success and residual(problem, result) < 1e-9
    assert result.counts["multilevel iterations"] and "multilevel iterations" not in on_faces.counts
    assert result.nhev <= 7 and result.nhev < on_faces.nhev


def test_multilevel_steps_give_way_while_the_hessian_is_indefinite():
    problem = membrane(30, well=200.0)
    result = taofw.minimize(**problem, options="-tao_tron_multilevel")
    assert result.success and residual(problem, result) < 1e-9
    assert result.counts["multilevel fallbacks"] and result.counts["multilevel iterations"]


def test_a_first_step_out_of_the_domain_is_shortened():
    result = taofw.minimize(
        lambda x: np.sum(x - np.log(x)) if np.all(x > 0) else np.nan,
        [30.0, 50.0],
        jac=lambda x: 1 - 1 / x,
        hess=lambda x: np.diag(x**-2.0),
        method="tron",
        options="-tao_trust0 1e6",
    )
    assert result.success and result.x == pytest.approx([1, 1])


def test_an_unbounded_objective_is_named():
    result = taofw.solve_qp(np.diag([1, -1]), [1, -1], lower=0, method="tron")
    assert result.reason is Reason.DIVERGED_UNBOUNDED


def test_a_wrong_gradient_ends_soon_with_advice():
    result = rosenbrock(np.zeros(4), jac=lambda x: -rosen_der(x))
    assert result.reason is Reason.DIVERGED_TR_REDUCTION and result.nit <= 2
    assert "-tao_test_gradient" in result.message


def test_sigma1_sets_how_fast_the_region_collapses():
    usual, fast = (
        rosenbrock(np.ones(4) / 2, jac=lambda x: -rosen_der(x), options=options)
        for options in ("", "-tao_tron_sigma1 1e-9")
    )
    assert fast.counts["rejected steps"] < usual.counts["rejected steps"]


@pytest.mark.parametrize(
    "second", [{"hessp": lambda x, v: v * np.nan}, {"hess": lambda x: np.full((6, 6), np.nan)}]
)
def test_a_hessian_that_is_always_nan_is_named(second):
    result = rosenbrock(**second)
    assert result.reason is Reason.DIVERGED_NAN and "Hessian" in result.message


def test_an_unreachable_tolerance_ends_soon_at_the_answer():
    for size in (10, 20):
        app = problems.plate(size)
        result = taofw.Solver("tron", tol=1e-300).solve(app)
        assert not result.success and result.nit < 40 and result.gnorm < 1e-13


def test_one_interpolation_serves_many_hessians_and_a_checkpoint_restores_it(tmp_path):
    def solve(more=""):
        return taofw.Solver("tron", rtol=1e-8, options=more).solve(problems.plate(101))

    whole, plain = solve(), solve("-tao_tron_pc_type icc")
    assert whole.success and whole.fun == pytest.approx(plain.fun, abs=1e-11)
    assert 1 <= whole.counts["coarsenings"] <= whole.nit / 3
    assert whole.counts["iterations with multigrid"] <= 8 * whole.nit
    for stop in (2, whole.nit - 2):
        solve(f"-tao_checkpoint {tmp_path}/{stop} -tao_max_its {stop}")
        resumed = solve(f"-tao_checkpoint {tmp_path}/{stop} -tao_resume")
        assert np.array_equal(resumed.x, whole.x) and resumed.nhev == whole.nhev
