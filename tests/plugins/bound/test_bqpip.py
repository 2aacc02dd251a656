"""The interior point method."""

import numpy as np
import pytest
import scipy.sparse
from bound_problems import optimality, planted
from scipy.sparse.linalg import aslinearoperator

import taofw
from taofw import Reason, problems
from taofw.testing import check


def solve(problem, form=np.asarray, **keywords):
    keywords = {"x0": problem.start, "lower": problem.lower, "upper": problem.upper} | keywords
    return taofw.solve_qp(form(problem.A), problem.c, method="bqpip", **keywords)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_ill_conditioned_degenerate_problems_take_few_iterations(form):
    for seed in range(10):
        problem = planted(seed, 25, condition=1e7, degenerate=True)
        result = solve(problem, form)
        assert result.success and result.nit <= 30, seed
        gradient = problem.A @ result.x + problem.c
        assert optimality(result.x, gradient, problem.lower, problem.upper) < 1e-7


def test_a_linear_objective_goes_to_its_corner():
    result = taofw.solve_qp(np.zeros((3, 3)), [1, -2, 3], lower=-1, upper=4, method="bqpip")
    assert result.success and result.x == pytest.approx([-1, 4, -1])


def test_the_callbacks_are_evaluated_at_the_start_and_to_check_the_answer():
    problem = planted(1)
    result = taofw.minimize(
        lambda x: (problem.value(x), problem.A @ x + problem.c),
        problem.start,
        jac=True,
        hess=lambda x: problem.A,
        lower=problem.lower,
        upper=problem.upper,
        method="bqpip",
    )
    assert result.success and (result.nfev, result.nhev) == (2, 1)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_the_gap_bounds_the_error_in_f(tolerance):
    problem = planted(2, degenerate=True)
    result = solve(problem, options={"tao_fatol": tolerance})
    assert result.success and "f - f*" in result.message
    assert result.fun - problem.value(problem.x) <= tolerance
    assert result.history.cnorm[-1] <= 1e-8 < result.history.cnorm[0]


def test_infeasibility_can_hold_the_solve_back():
    app, loose = problems.bearing(30), {"tao_gatol": 1e-2, "tao_bqpip_pc_type": "jacobi"}
    early = taofw.Solver("bqpip", options=loose).solve(app)
    late = taofw.Solver("bqpip", options=loose | {"tao_catol": 1e-12}).solve(app)
    assert late.success and late.history.cnorm[-1] <= 1e-12 < early.history.cnorm[-1]


def test_the_corrector_saves_iterations_and_loose_solves_save_linear_ones():
    usual, plain, loose = (
        taofw.Solver("bqpip", options=options).solve(problems.torsion(20))
        for options in ("", "-tao_bqpip_predcorr false", "-tao_bqpip_cg_rtol 0.1")
    )
    assert plain.success and plain.fun == pytest.approx(usual.fun) and usual.nit < plain.nit
    assert loose.success and loose.fun == pytest.approx(usual.fun)
    assert loose.counts["linear iterations"] < usual.counts["linear iterations"]


@pytest.mark.parametrize(
    "options", ["-tao_bqpip_ksp_type lu", "-tao_bqpip_pc_type icc", "-tao_bqpip_pc_type amg"]
)
def test_other_linear_solvers(options):
    result = taofw.Solver("bqpip", options=options).solve(problems.torsion(10))
    assert result.success and result.fun == pytest.approx(-0.4099451729, rel=1e-8)


@pytest.mark.parametrize(("unit", "origin"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
def test_variables_in_any_unit_and_far_from_zero(unit, origin):
    for seed in range(5):
        problem = planted(seed, 8, condition=10)
        A = problem.A / unit**2
        result = taofw.solve_qp(
            A,
            problem.c / unit - A @ np.full(8, origin),
            lower=problem.lower * unit + origin,
            upper=problem.upper * unit + origin,
            method="bqpip",
        )
        assert result.success, seed
        assert (result.x - origin) / unit == pytest.approx(problem.x, abs=1e-4)


def test_huge_bounds_that_stand_for_none_and_a_box_one_ulp_wide():
    lower, upper = [-1e20, 1.0, 0.0], [1e300, np.nextafter(1.0, 2), 1e20]
    result = taofw.solve_qp(np.eye(3), [2, -5, 1], lower=lower, upper=upper, method="bqpip")
    assert result.success and result.nit < 15
    assert result.x == pytest.approx([-2, 1, 0], abs=1e-7)


def test_an_unreachable_tolerance_ends_soon_at_the_answer():
    problem = planted(4, condition=10)
    result = solve(problem, tol=1e-300)
    assert result.reason is Reason.DIVERGED_STALLED and result.nit < 40
    assert result.x == pytest.approx(problem.x, abs=1e-10)


@pytest.mark.parametrize(
    ("A", "c", "upper", "reason"),
    [
        ([[1, 2], [2, 1]], [0.1, -0.3], 1, Reason.DIVERGED_NOT_CONVEX),
        ([[1, 2], [2, 1]], [0, 0], 1, Reason.DIVERGED_NOT_CONVEX),
        ([[1, -1], [-1, 1]], [1, -2], np.inf, Reason.DIVERGED_UNBOUNDED),
    ],
)
def test_a_problem_outside_its_class_is_named(A, c, upper, reason):
    assert taofw.solve_qp(A, c, lower=-1, upper=upper, method="bqpip").reason is reason


def test_a_safe_step_ends_the_cycle_of_predictor_and_corrector():
    A, c = np.array([[45.73, 12.24], [12.24, 3.39]]), np.array([-0.34, 1.0])
    lower, upper = np.array([-0.125, -17.7]), np.array([np.inf, 57.9])
    result = taofw.solve_qp(A, c, x0=[-1.4, -0.04], lower=lower, upper=upper, method="bqpip")
    assert result.success and result.nit < 15 and result.counts["safe steps"]
    assert result.x == pytest.approx(np.linalg.solve(A, -c))


def test_the_promises_hold_without_the_corrector():
    check("tao_bqpip", "solves", options="-tao_bqpip_predcorr false")
