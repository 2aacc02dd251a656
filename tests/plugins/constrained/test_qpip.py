"""tao_qpip, on programs whose answer is planted, known by hand, or found by HiGHS."""

import attrs
import numpy as np
import pytest
import scipy.sparse
from planted_qps import infeasible, solvable, unbounded
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog
from scipy.sparse.linalg import aslinearoperator

import tao_constrained
import taofw
from taofw import Reason, solve_qp

SUM = LinearConstraint([1, 1], 1, 1)


def require_solved(qp, result, x, tolerance=1e-7):
    assert result.success, result.message
    assert qp.f(x) == pytest.approx(qp.f(qp.x), rel=tolerance, abs=tolerance)
    assert qp.violation(x) <= tolerance


@pytest.mark.parametrize("powers", [0, 12])
@pytest.mark.parametrize("seed", range(12))
def test_degenerate_programs_in_any_units(seed, powers):
    qp = solvable(seed)
    result, x = qp.solve(powers, seed)
    require_solved(qp, result, x)
    assert result.method == "tao_qpip"
    assert result.nit <= 30


@pytest.mark.parametrize("seed", range(4))
def test_the_multipliers_balance_the_gradient(seed):
    qp = solvable(seed, size=40)
    result, x = qp.solve()
    [y] = result.multipliers
    assert result.jac + qp.A.T @ y == pytest.approx(
        result.lower_duals - result.upper_duals, abs=1e-6
    )
    gaps = np.where(y > 0, qp.high - qp.A @ x, qp.A @ x - qp.low)
    assert np.minimum(gaps, np.abs(y)).max() <= 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_single_precision_data(seed):
    qp = solvable(seed + 9)
    require_solved(qp, *qp.solve(dtype=np.float32), tolerance=1e-4)


@pytest.mark.parametrize("seed", [7, 19, 39])
def test_a_far_start_and_huge_numbers_for_infinity(seed):
    qp = solvable(seed)
    require_solved(qp, *qp.solve(x0=1e6 * np.random.default_rng(seed).normal(size=qp.q.size)), 1e-6)
    lower, high = np.maximum(qp.lower, -1e20), np.minimum(qp.high, 1e10)
    require_solved(qp, *attrs.evolve(qp, lower=lower, high=high).solve())


@pytest.mark.parametrize(("powers", "by"), [(0, 0.1), (12, 0.1), (0, 1e-5)])
@pytest.mark.parametrize("seed", [0, 1, 53, 58])
def test_infeasible_programs(seed, powers, by):
    assert infeasible(seed, by=by).solve(powers, seed)[0].reason is Reason.DIVERGED_INFEASIBLE


@pytest.mark.parametrize(("powers", "dtype"), [(0, float), (12, float), (0, np.float32)])
@pytest.mark.parametrize("seed", range(8))
def test_unbounded_programs(seed, powers, dtype):
    assert unbounded(seed).solve(powers, seed, dtype)[0].reason is Reason.DIVERGED_UNBOUNDED


def test_a_conflict_is_named_and_x_violates_least():
    rows = [LinearConstraint([0, 1], ub=7), SUM, LinearConstraint(np.eye(2), [2, 0])]
    result = solve_qp(np.eye(2), [0, 0], constraints=rows)
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.message.endswith(
        "in conflict: constraints[1], row 0 of constraints[2], row 1 of constraints[2]"
    )
    assert [*result.x, result.cnorm] == pytest.approx([5 / 3, -1 / 3, 1 / 3])


def test_infeasibility_goes_before_a_ray_and_bounds_are_named():
    total = LinearConstraint([1, 1, 0], 1, 1)
    result = solve_qp(np.zeros((3, 3)), [0, 0, -1], lower=[2, 0, 0], constraints=total)
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert "the constraint, the lower bound of x[0], the lower bound of x[1]" in result.message
    assert [*result.x[:2], result.cnorm] == pytest.approx([2, 0, 1], abs=1e-6)


@pytest.mark.parametrize("factors", [[1e-11], [1e11], [1, 1, 1], [1, 0]])
def test_an_equation_scaled_repeated_or_zero(factors):
    rows = LinearConstraint(np.outer(factors, [1, 1]), factors, factors)
    result = solve_qp(np.diag([1.0, 3.0]), [0, 0], constraints=rows)
    assert result.success
    assert result.x == pytest.approx([0.75, 0.25], abs=1e-9)


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_transport_problem_whose_equations_are_dependent(dtype):
    rng, eye, kron = np.random.default_rng(0), scipy.sparse.eye_array, scipy.sparse.kron
    A = scipy.sparse.vstack((kron(eye(15), np.ones((1, 20))), kron(np.ones((1, 15)), eye(20))))
    costs, totals = rng.random(300), A @ rng.random(300)
    rows = LinearConstraint(A, totals.astype(dtype), totals.astype(dtype))
    result = solve_qp(0 * eye(300), costs, lower=0, constraints=rows)
    assert result.success
    expected = linprog(costs, A_eq=A, b_eq=totals).fun
    assert result.fun == pytest.approx(expected, rel=1e-8 if dtype is float else 1e-5)


def test_an_ill_conditioned_program_is_not_taken_for_infeasible():
    """The nearest convex sequence to a concave one is the straight line of least squares."""
    t = np.linspace(0, 1, 2000)
    bends = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(t.size - 2, t.size))
    result = solve_qp(
        scipy.sparse.eye_array(t.size), -np.sqrt(t), constraints=LinearConstraint(bends, 0)
    )
    assert result.success
    assert result.x == pytest.approx(np.polyval(np.polyfit(t, np.sqrt(t), 1), t), abs=1e-6)


def test_rounding_in_a_row_of_variables_that_are_fixed_at_zero():
    rows = [LinearConstraint([1, 1, 1], 1, 1), LinearConstraint([0, 0, 1], -1e-16, -1e-16)]
    result = solve_qp(np.eye(3), [0, 0, 0], lower=0, upper=[9, 9, 0], constraints=rows)
    assert result.success
    assert result.x == pytest.approx([0.5, 0.5, 0])


def test_slight_curvature_is_not_taken_for_a_ray():
    P = np.array([[1, 1, 0], [1, 1 + 1e-9, 0], [0, 0, 1]])
    result = solve_qp(P, [0, -1, 0], constraints=LinearConstraint([0, 0, 1], 1))
    assert result.success
    assert result.x[:2] == pytest.approx([-1e9, 1e9], rel=1e-5)


@pytest.mark.parametrize("coupling", [2.0, 1 + 1e-6])
def test_a_saddle_is_no_success(coupling):
    P, rows = [[1, coupling], [coupling, 1]], LinearConstraint(np.eye(2), -1, 1)
    result = solve_qp(P, [0, 0], constraints=rows, method="qpip")
    assert result.reason is Reason.DIVERGED_NOT_CONVEX


def test_convexity_on_the_equations_is_enough():
    result = solve_qp(np.diag([3.0, -1.0]), [0, 0], constraints=SUM, method="qpip")
    assert result.success
    assert result.x == pytest.approx([-0.5, 1.5])


def test_bounds_alone():
    result = solve_qp([[2, 1], [1, 3]], [-1, 4], lower=0, method="qpip")
    assert result.success
    assert result.x == pytest.approx([0.5, 0], abs=1e-7)


def test_a_checkpoint_resumes_while_infeasibility_is_being_proved(tmp_path):
    qp, options = infeasible(1), f"-tao_checkpoint {tmp_path / 'qp'} -tao_resume"
    unbroken = qp.solve(2)[0]
    for limit in (*range(7, unbroken.nit, 7), 1000):
        resumed = qp.solve(2, options=f"{options} -tao_max_its {limit}")[0]
    assert resumed.message == unbroken.message
    assert resumed.history.tobytes() == unbroken.history.tobytes()


@pytest.mark.parametrize(
    ("constraint", "cause", "default"),
    [
        (NonlinearConstraint(lambda x: x @ x, 0, 1), "LinearConstraint", "tao_pdipm"),
        (
            tao_constrained.LinearConstraint(aslinearoperator(np.eye(2)), 1),
            "matrix-free",
            "tao_almm",
        ),
    ],
)
def test_what_it_cannot_take_goes_to_another_method(constraint, cause, default):
    with pytest.raises(taofw.InputError, match=f"{cause}: use {default}"):
        solve_qp(np.eye(2), [-1, -2], constraints=constraint, method="qpip")
    result = solve_qp(np.eye(2), [-1, -2], constraints=constraint)
    assert (result.success, result.method) == (True, default)
