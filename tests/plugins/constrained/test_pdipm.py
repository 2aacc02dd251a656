"""tao_pdipm on problems with known answers, and each of its ingredients where it is needed."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import taofw
from tao_constrained.problems import hs71, semilinear_control
from taofw import Reason

ON_CIRCLE = [0.7864151542, 0.6176983125]
HS71 = [1.0, 4.74299963, 3.82114998, 1.37940829]
DERIVATIVES = pytest.mark.parametrize("order", [0, 1, 2])


def circle(order, scale=1.0, lower=0.0):
    given = {"jac": lambda x: 2 * scale * x, "hess": lambda x, y: 2 * scale * y[0] * np.eye(2)}
    given = dict(list(given.items())[:order])
    return NonlinearConstraint(lambda x: scale * (x @ x - 1), lower, 0, **given)


def rosenbrock(order, constraints, x0=(0.1, 0.1), **others):
    given = dict([("jac", rosen_der), ("hess", rosen_hess)][:order])
    return taofw.minimize(rosen, x0, constraints=constraints, **given, **others)


@DERIVATIVES
@pytest.mark.parametrize("scales", [[1], [1e-11], [1e11], [1, 1, 1], [1e-11, 1, 1e11]])
def test_the_circle_in_any_units_and_given_several_times(order, scales):
    result = rosenbrock(order, [circle(order, scale) for scale in scales])
    assert result.success and result.method == "tao_pdipm"
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-7)
    pull = 2 * np.dot(scales, np.ravel(result.multipliers)) * result.x
    assert result.jac + pull == pytest.approx([0, 0], abs=1e-5)


@DERIVATIVES
def test_an_equation_that_is_identically_zero(order):
    result = rosenbrock(order, circle(order, 0.0))
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


@DERIVATIVES
def test_a_conflict_with_bounds_is_named(order):
    result = rosenbrock(
        order, [circle(order, -1.0, -np.inf), LinearConstraint([1, 1], 1, 1)], lower=[2, 0]
    )
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.x == pytest.approx([2, 0], abs=1e-6) and result.cnorm == pytest.approx(1)
    assert result.message.endswith(
        "constraints[1], the lower bound of x[0], the lower bound of x[1]"
    )


def test_a_conflict_among_constraints_is_named():
    rows = [("eq", lambda x: x.sum() - 1), ("ineq", lambda x: 9 - x[0])]
    rows += [("ineq", lambda x: x[0] - 2), ("ineq", lambda x: x[1])]
    result = rosenbrock(0, [{"type": kind, "fun": fun} for kind, fun in rows])
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.x == pytest.approx([5 / 3, -1 / 3], abs=1e-5)
    assert result.message.endswith(": constraints[0], constraints[2], constraints[3]")


@DERIVATIVES
@pytest.mark.parametrize("spoilt", ["constraint", "objective"])
def test_nan_at_a_trial_point_shortens_the_step(order, spoilt):
    holes, constraint = [], circle(order)

    def with_hole(function):
        return lambda x: holes.append(x) or np.nan if x @ x > 1.1 else function(x)

    constraint.fun = with_hole(constraint.fun) if spoilt == "constraint" else constraint.fun
    given = dict([("jac", rosen_der), ("hess", rosen_hess)][:order])
    fun = with_hole(rosen) if spoilt == "objective" else rosen
    result = taofw.minimize(fun, [0.1, 0.1], constraints=constraint, **given)
    assert holes and result.success and result.x == pytest.approx(ON_CIRCLE, abs=1e-7)


def test_nan_at_the_start_names_the_constraint():
    result = rosenbrock(1, [circle(1), {"type": "eq", "fun": lambda x: np.nan}])
    assert result.reason is Reason.DIVERGED_NAN and "constraints[1]" in result.message


@pytest.mark.parametrize(
    "options", ["", "-tao_pdipm_barrier monotone", "-tao_pdipm_hessian bfgs -tao_pdipm_vectors 4"]
)
def test_hs71_with_each_option(options):
    result = taofw.Solver(options=options).solve(hs71())
    assert result.success and result.x == pytest.approx(HS71, abs=1e-6)
    assert np.ravel(result.multipliers) == pytest.approx([0.16146857, -0.55229366], abs=1e-6)
    assert result.lower_duals == pytest.approx([1.08787121, 0, 0, 0], abs=1e-6)
    assert (result.nhev < result.nit) == ("bfgs" in options)


def test_no_function_is_evaluated_outside_the_bounds():
    def guarded(function):
        def call(x):
            assert (x >= 1).all() and (x <= 5).all()
            return function(x)

        return call

    rows = NonlinearConstraint(guarded(lambda x: [x @ x, x.prod()]), [40, 25], [40, np.inf])
    fun = guarded(hs71().objective)
    result = taofw.minimize(fun, [0, 7, 5, 1], lower=1, upper=5, constraints=rows)
    assert result.success and result.x == pytest.approx(HS71, abs=1e-6)


def test_restoration_gets_past_the_example_of_waechter_and_biegler():
    """Steps that keep the linearized constraints never leave x[0] < 0 here."""
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    result = taofw.minimize(lambda x: x[0], [-2, 1, 1], lower=[-np.inf, 0, 0], constraints=rows)
    assert result.success and result.x == pytest.approx([1, 0, 0.5], abs=1e-7)
    assert result.counts["restoration steps"] > 0


def test_the_second_order_correction_keeps_full_steps():
    """The example of Maratos: Newton's step raises both f and the violation."""
    result = taofw.minimize(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.3), np.sin(0.3)],
        jac=lambda x: 4 * x - [1, 0],
        hess=lambda x: 4 * np.eye(2),
        constraints=circle(2),
    )
    assert result.success and result.x == pytest.approx([1, 0], abs=1e-8)
    assert (result.history.step_length[1:] == 1).all()


@pytest.mark.parametrize("x0", [[1.0, 0.0], [0.5, 0.0]])
def test_a_maximum_on_the_constraint_is_left(x0):
    result = taofw.minimize(
        lambda x: x[0],
        x0,
        jac=lambda x: [1, 0],
        hess=lambda x: np.zeros((2, 2)),
        constraints=circle(2),
    )
    assert result.success and result.x == pytest.approx([-1, 0], abs=1e-7)


def test_a_warm_start_saves_iterations():
    app = semilinear_control(10)
    app.x0 = first = taofw.Solver().solve(app)
    again = taofw.Solver().solve(app)
    assert again.success and again.nit <= 3 and again.x == pytest.approx(first.x, abs=1e-6)
    moved = semilinear_control(10, cost=1.02e-3)
    cold = taofw.Solver().solve(moved)
    moved.x0 = first
    warm = taofw.Solver().solve(moved)
    assert warm.success and warm.nit <= cold.nit / 2 and warm.x == pytest.approx(cold.x, abs=1e-6)


@pytest.mark.parametrize("curvature", ["hess", "hessp", "none"])
def test_a_large_projection_on_the_simplex(curvature):
    n = 700
    target = np.random.default_rng(0).normal(size=n)
    given = {"hess": lambda x: scipy.sparse.eye_array(n), "hessp": lambda x, v: v}
    result = taofw.minimize(
        lambda x: (x - target) @ (x - target) / 2,
        np.zeros(n),
        jac=lambda x: x - target,
        lower=0,
        constraints=LinearConstraint(np.ones(n), 1, 1),
        **{name: given[name] for name in given.keys() & {curvature}},
    )
    level = ((np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, n + 1)).max()
    assert result.success and result.x == pytest.approx(np.maximum(target - level, 0), abs=1e-6)


def test_a_large_jacobian_without_entries_is_refused():
    rows = NonlinearConstraint(lambda x: x, 0, 1, lambda x: aslinearoperator(scipy.sparse.eye(600)))
    with pytest.raises(taofw.InputError, match="use tao_almm"):
        taofw.minimize(np.sum, np.ones(600), constraints=rows, method="pdipm")


@pytest.mark.parametrize("sparse", [False, True])
def test_many_rows_on_few_variables(sparse):
    """The polynomial of degree 3 that is nearest to t⁴ misses it by 1/8, by Chebyshev."""
    t = np.cos(np.linspace(0, np.pi, 401))
    rows = np.block([[sign * np.vander(t, 4), np.ones((t.size, 1))] for sign in (1, -1)])
    within = LinearConstraint(
        scipy.sparse.csr_array(rows) if sparse else rows, np.append(t**4, -(t**4))
    )
    result = taofw.minimize(lambda x: x[-1], np.zeros(5), constraints=within)
    assert result.success and result.x == pytest.approx([0, 1, 0, -1 / 8, 1 / 8], abs=1e-7)


@pytest.mark.parametrize("unit", [np.ones(2), np.array([1e-9, 1e9])])
def test_a_start_at_zero_where_the_differenced_jacobian_vanishes(unit):
    disc = {"type": "ineq", "fun": lambda x: 1 - (x / unit) @ (x / unit)}
    result = taofw.minimize(lambda x: rosen(x / unit), [0, 0], constraints=disc)
    assert result.success and result.x / unit == pytest.approx(ON_CIRCLE, abs=1e-6)


@pytest.mark.parametrize("copies", [1, 2])
def test_the_normal_equations_agree_with_the_whole_matrix(copies, monkeypatch):
    """Rows that are given twice make them singular."""
    app = semilinear_control(9)
    whole = taofw.Solver().solve(app)
    monkeypatch.setattr("tao_constrained.pdipm.condensing._LARGE", 1)
    app.constraints = [app.constraints] * copies
    result = taofw.Solver().solve(app)
    assert result.success and whole.success and result.x == pytest.approx(whole.x, abs=1e-6)
