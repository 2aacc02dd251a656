"""tao_almm: the cases that trouble other solvers, its inner methods, and products alone."""

import numpy as np
import pytest
import scipy.sparse
from planted_qps import infeasible, solvable
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

import taofw
from taofw import Reason
from taofw.testing import check

ON_CIRCLE = np.array([0.7864151542, 0.6176983125])


def solve(constraints, fun=rosen, x0=(0.1, 0.1), **arguments):
    return taofw.minimize(fun, x0, constraints=constraints, method="almm", **arguments)


def equation(fun):
    return {"type": "eq", "fun": fun}


def inequality(fun):
    return {"type": "ineq", "fun": fun}


def circle(factor=1.0):
    return equation(lambda x: factor * (x @ x - 1))


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (circle(1e-11), ON_CIRCLE),
        (circle(1e11), ON_CIRCLE),
        ([circle()] * 3, ON_CIRCLE),
        (equation(lambda x: 0.0), [1, 1]),
        (equation(lambda x: np.nan if x @ x > 1.01 else x @ x - 1), ON_CIRCLE),
        ((), [1, 1]),
    ],
    ids=["tiny", "huge", "three times", "zero", "NaN nearby", "none"],
)
def test_rosenbrock(constraints, expected):
    result = solve(constraints)
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.1])
@pytest.mark.parametrize("unit", [(1e-9, 1e9), (1e12, 1e12), (1e-12, 1)])
def test_any_units(unit, start):
    u = np.array(unit)
    ring = NonlinearConstraint(lambda x: (x / u) @ (x / u), 1, 1, lambda x: 2 * x / u**2)
    result = solve(
        ring, lambda x: 1e-9 * rosen(x / u), start * u, jac=lambda x: 1e-9 * rosen_der(x / u) / u
    )
    assert result.success
    assert result.x / u == pytest.approx(ON_CIRCLE, abs=1e-6)


def test_single_precision():
    ring = equation(lambda x: np.float32(x @ x) - np.float32(1))
    result = solve(ring, lambda x: rosen(np.float32(x)))
    assert result.success
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_degenerate_and_infeasible_quadratic_programs(seed):
    qp = solvable(seed)
    result, x = qp.solve(12, seed, method="almm")
    assert result.success
    assert (qp.f(x), qp.violation(x)) == pytest.approx((qp.f(qp.x), 0), abs=1e-6)
    assert infeasible(seed).solve(method="almm")[0].reason is Reason.DIVERGED_INFEASIBLE


def test_a_conflict_is_named_and_x_violates_least():
    rows = [
        equation(lambda x: x.sum() - 1),
        inequality(lambda x: x[0] - 2),
        inequality(lambda x: x[1]),
    ]
    result = solve([*rows, inequality(lambda x: 9 - x[0])], jac=rosen_der)
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.message.endswith("in conflict: constraints[0], constraints[1], constraints[2]")
    assert [*result.x, result.cnorm] == pytest.approx([5 / 3, -1 / 3, 1 / 3])


def test_a_maximum_of_the_violation_is_no_proof_of_infeasibility():
    result = solve(circle(), lambda x: x @ x + x[0] ** 2, [0, 0], jac=lambda x: [4, 2] * x)
    assert result.success
    assert np.abs(result.x) == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize("power", [1, 2])
def test_an_unbounded_problem(power):
    result = solve(LinearConstraint([1, -2], 0, 0), lambda x: -(x[0] ** power))
    assert result.reason is Reason.DIVERGED_UNBOUNDED


def test_subproblems_that_are_unbounded_for_every_penalty():
    result = solve(inequality(lambda x: 1 - np.arctan(x[0])), lambda x: -x[0], [0.1])
    assert result.success
    assert result.x == pytest.approx(np.tan(1))


def test_with_hessians_it_leaves_a_saddle():
    result = solve(
        LinearConstraint([1, 0], 0.5, 2),
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        [1, 0],
        jac=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
    )
    assert result.success
    assert np.abs(result.x) == pytest.approx([0.5, 1], abs=1e-6)


@pytest.mark.parametrize("inner", ["blmvm", "tron", "kt", "lmvm", "ntr"])
def test_any_inner_method(inner):
    ring = NonlinearConstraint(
        lambda x: x @ x, 0, 1, lambda x: 2 * x, lambda x, y: 2 * y * np.eye(2)
    )
    options = {"tao_almm_subsolver": inner}
    result = solve(ring, x0=[0.7, 0.6], jac=rosen_der, hess=rosen_hess, options=options)
    assert result.success
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-7)
    assert result.multipliers[0] == pytest.approx(
        -rosen_der(ON_CIRCLE)[1] / 2 / ON_CIRCLE[1], abs=1e-5
    )
    assert (result.nhev > result.nit) == (inner in ("tron", "kt", "ntr"))


@pytest.mark.parametrize("inner", ["gpcg", "bqpip"])
def test_an_inner_method_for_quadratics(inner):
    total, options = LinearConstraint([1, 1, 1], 1, 1), {"tao_almm_subsolver": inner}
    result = taofw.solve_qp(
        np.diag([1.0, 3, 1]), [0, 0, 5], lower=0, constraints=total, method="almm", options=options
    )
    assert result.success
    assert result.x == pytest.approx([0.75, 0.25, 0], abs=1e-7)


@pytest.mark.parametrize("inner", ["almm", "pdipm", "ssils", "lmvm", "gpcg"])
def test_an_unsuitable_inner_method_is_refused(inner):
    with pytest.raises(taofw.InputError, match="-tao_almm_subsolver"):
        solve(circle(), lower=0, options={"tao_almm_subsolver": inner})


def test_the_kit_with_a_first_order_inner_method():
    check(
        "almm",
        "solves",
        "scaling",
        "bad_values",
        "checkpoints",
        options="-tao_almm_subsolver blmvm",
    )


def test_a_matrix_free_jacobian_takes_few_products():
    """Project 5,000 points onto the unit disc."""
    points, products = np.random.default_rng(0).normal(size=(5000, 2)), []

    def jacobian(x):
        rows = scipy.sparse.csr_array((2 * x, np.arange(x.size), np.arange(0, x.size + 1, 2)))
        forward, backward = (
            lambda v, matrix=matrix: products.append(1) or matrix @ v for matrix in (rows, rows.T)
        )
        return LinearOperator(rows.shape, forward, backward, dtype=float)

    result = taofw.minimize(
        lambda x: (np.sum((x - points.ravel()) ** 2), 2 * (x - points.ravel())),
        np.ones(points.size),
        jac=True,
        constraints=NonlinearConstraint(lambda x: x[::2] ** 2 + x[1::2] ** 2, -np.inf, 1, jacobian),
    )
    assert (result.success, result.method) == (True, "tao_almm")
    expected = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    assert result.x == pytest.approx(expected.ravel(), abs=1e-6)
    assert len(products) < points.size / 2  # Forming it once would take twice as many.


def test_a_warm_start_keeps_the_multipliers():
    cold = solve(circle(), jac=rosen_der)
    warm = solve(circle(), x0=cold, jac=rosen_der)
    assert warm.success
    assert warm.nfev < cold.nfev / 2
