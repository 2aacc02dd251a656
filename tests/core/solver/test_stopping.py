import time
import types

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

import taofw
from taofw import Reason
from taofw.plugin import Method, Solves, State, Stop, hookimpl

START = np.array([-1.2, 1.0])
FIRST = np.linalg.norm(rosen_der(START))


def solve(options=None, shift=1.0, **arguments):
    return taofw.minimize(
        lambda x: rosen(x) + shift, START, jac=rosen_der, options=options, **arguments
    )


@pytest.mark.parametrize(
    ("options", "reason", "holds"),
    [
        ("-tao_gatol 1e-2", Reason.CONVERGED_ATOL, lambda f, g: g <= 1e-2),
        ("-tao_gatol 1e-11", Reason.CONVERGED_ATOL, lambda f, g: g <= 1e-11),
        ("-tao_gttol 1e-3", Reason.CONVERGED_RTOL, lambda f, g: g <= 1e-3 * FIRST),
        ("-tao_grtol 1e-3", Reason.CONVERGED_RTOL, lambda f, g: g <= 1e-3 * f),
        ("-tao_fatol 1e-3", Reason.CONVERGED_ATOL, lambda f, g: g * g <= 1e-3),
        ("-tao_frtol 1e-3", Reason.CONVERGED_RTOL, lambda f, g: g * g <= 1e-3 * (f + 1)),
        ("-tao_fmin 1.5", Reason.CONVERGED_MINF, lambda f, g: f <= 1.5),
    ],
)
def test_each_test_stops_at_the_first_iterate_where_it_holds(options, reason, holds):
    points = []
    result = solve(options, callback=lambda status: points.append(status.x))
    verdicts = [holds(rosen(x) + 1, np.linalg.norm(rosen_der(x))) for x in points]
    assert result.success and result.reason == reason
    assert verdicts == [False] * result.nit + [True]
    assert np.array_equal(result.x, points[-1])


def test_steptol_looks_at_the_step_or_the_radius():
    points = []
    result = solve("-tao_steptol 1e-2", callback=lambda status: points.append(status.x))
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    assert result.reason == Reason.CONVERGED_TRTOL
    assert steps[-1] < 1e-2 <= steps[:-1].min()
    radii = []
    options = "-tao_steptol 0.5 -tao_ntr_init_type constant -tao_trust0 10"
    result = solve(
        options, hess=rosen_hess, method="ntr", callback=lambda s: radii.append(s.radius)
    )
    assert result.reason == Reason.CONVERGED_TRTOL
    assert radii[-1] < 0.5 <= min(radii[1:-1])


class FromOutside(Method):
    """Halves the distance to the bound x >= 0, coming from -4."""

    solves = Solves.BOUNDED
    feasible = False

    def start(self, problem):
        return State.at(problem.start)

    def step(self, state):
        state.x[:] = -4.0 if state.x[0] > 0 else state.x / 2
        self.problem.evaluate(state)


@pytest.mark.parametrize(
    ("options", "end"), [("", -4), ("-tao_catol 0.25", -0.25), ("-tao_crtol 0.25", -1)]
)
def test_constraint_tolerances_hold_back_an_infeasible_point(plug, options, end):
    plug(types.SimpleNamespace(taofw_methods=hookimpl(lambda: {"outside": FromOutside})))
    result = taofw.minimize(
        np.sum, [1.0], jac=np.ones_like, lower=0, method="outside", tol=0.5, options=options
    )
    assert result.success and result.x[0] == end and result.history.cnorm[-1] == -end


@pytest.mark.parametrize("limit", [1, 2, 7, 20])
def test_limits_are_exact_and_return_the_best_point(limit):
    by_iterations, by_evaluations = solve({"tao_max_its": limit}), solve({"tao_max_funcs": limit})
    assert (by_iterations.reason, by_iterations.nit) == (Reason.DIVERGED_MAXITS, limit)
    assert (by_evaluations.reason, by_evaluations.nfev) == (Reason.DIVERGED_MAXFCN, limit)
    for result in (by_iterations, by_evaluations):
        assert not result.success
        assert result.fun == rosen(result.x) + 1 == result.history.fun.min()
        assert np.array_equal(result.jac, rosen_der(result.x))


def test_time_limit(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = solve("-tao_max_time 4.5", callback=lambda status: clock.insert(0, clock[0] + 1))
    assert (result.reason, result.nit) == (Reason.DIVERGED_MAXTIME, 5)
    assert result.fun == rosen(result.x) + 1 == result.history.fun.min()


def test_custom_test_replaces_the_default():
    app = taofw.problems.rosenbrock(4)
    early = taofw.Solver(convergence_test=lambda status: np.float64(status.fun) < 1).solve(app)
    assert early.reason == Reason.CONVERGED_USER and early.fun < 1 <= early.history.fun[-2]
    never = taofw.Solver(convergence_test=lambda status: None).solve(app)
    assert never.gnorm == 0 and never.message == "gnorm is zero"


@pytest.mark.parametrize("start", [[1e3, 1e3], [-1e4, 3.0], [1.0, 1.0], [1 + 1e-13, 1.0]])
def test_default_test_is_right_from_far_and_near(start):
    result = taofw.minimize(rosen, start, jac=rosen_der, method="lmvm")
    assert result.success
    np.testing.assert_allclose(result.x, 1.0, atol=1e-5)


def test_restart_at_the_answer_succeeds():
    app = taofw.problems.torsion(10)
    solver = taofw.Solver()
    for _ in range(4):
        result = solver.solve(app)
        assert result.success and result.fun == pytest.approx(-0.4099451729, abs=1e-10)
        app.x0 = result.x


def test_kink_wrong_gradient_and_unreachable_tolerance_are_no_success():
    def valley(x):
        return 100 * abs(x[1] - x[0] ** 2) + abs(1 - x[0])

    def slope(x):
        side = 1.0 if x[1] >= x[0] ** 2 else -1.0
        return np.array([-200 * side * x[0] - (1.0 if x[0] <= 1 else -1.0), 100 * side])

    assert not taofw.minimize(valley, START, jac=slope).success
    assert not taofw.minimize(rosen, START, jac=lambda x: -rosen_der(x)).success
    app = taofw.problems.torsion(10)
    assert not taofw.Solver(tol=1e-300).solve(app).success


class Runaway(Method):
    """Jumps far along the null direction of (x0 - x1)² + x0 + x1, and gives up."""

    def start(self, problem):
        return State.at(problem.start)

    def step(self, state):
        if state.x[0] != 0:
            raise Stop(Reason.DIVERGED_STALLED, "no progress")
        state.x[:] = -1e15
        self.problem.evaluate(state)


def test_a_gradient_is_no_rounding_error_just_because_x_ran_away(plug):
    plug(types.SimpleNamespace(taofw_methods=hookimpl(lambda: {"runaway": Runaway})))
    result = taofw.minimize(
        lambda x: ((x[0] - x[1]) ** 2 + x.sum(), 2 * (x - x[::-1]) + 1),
        [0, 0],
        jac=True,
        method="runaway",
    )
    assert result.reason == Reason.DIVERGED_UNBOUNDED


@pytest.mark.parametrize("method", ["lmvm", "cg", "nls", "ntr", "blmvm", "tron"])
@pytest.mark.parametrize("start", [[-120, 100], [10, 10]])
def test_a_small_objective_from_a_far_start(method, start):
    f, g, h = (lambda x, d=d: 1e-8 * d(x) for d in (rosen, rosen_der, rosen_hess))
    result = taofw.minimize(f, start, jac=g, hess=h, method=method)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("method", ["lmvm", "cg", "nls", "ntr", "blmvm", "tron"])
def test_an_endless_slope_is_no_success_though_its_gradient_fades(method):
    def fun(x):
        return (-np.log(x[0]), -1 / x) if x[0] > 0 else (np.nan, x)

    result = taofw.minimize(fun, [1.0], jac=True, hess=lambda x: [[x[0] ** -2]], method=method)
    assert not result.success


def test_differences_that_rounding_swallows_give_no_wrong_success():
    result = taofw.minimize(lambda x: 1e-8 * rosen(x) + 1e6, START)
    assert not result.success or result.fun - 1e6 <= 50 * np.spacing(1e6)
    shifted = taofw.minimize(lambda x: rosen(x) + 1e6, START)
    assert shifted.success and shifted.x == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("method", ["tron", "blmvm", "kt"])
def test_the_saddle_of_a_quadratic_program_is_no_success(method):
    result = taofw.solve_qp([[1, 2], [2, 1]], [-1, -1], lower=0, upper=5, method=method)
    assert result.success and result.fun == pytest.approx(-0.5)
    singular = taofw.solve_qp([[1, 2], [2, 4]], [-1, -2], lower=0, upper=5, method=method)
    assert singular.success and singular.fun == pytest.approx(-0.5)


@pytest.mark.parametrize("option", ["grtol", "steptol", "fmin"])
def test_complementarity_refuses_tests_that_prove_nothing(option):
    with pytest.raises(ValueError, match="far from any solution"):
        taofw.solve_mcp(lambda x: x * x + 1, [1.0], options={f"tao_{option}": 10})


@pytest.mark.parametrize("method", ["tron", "blmvm"])
@pytest.mark.parametrize("curvature", [0.0, 1e3])
def test_a_gentle_straight_slope_is_followed_to_its_end(method, curvature):
    matrix, linear = np.diag([curvature, 0]), [1e3, -1e-7]
    result = taofw.solve_qp(matrix, linear, x0=[1, 1], lower=0, upper=1e6, method=method)
    assert result.success and result.x.tolist() == [0, 1e6]
    assert not taofw.solve_qp(matrix, linear, x0=[1, 1], lower=0, method=method).success


class Idle(Method):
    def start(self, problem):
        return State.at(problem.start)

    def step(self, state):
        raise Stop(Reason.DIVERGED_STALLED, "no progress")


class Fickle(Idle):
    def confirm(self, state):
        state.x += 1
        self.problem.evaluate(state)


@pytest.mark.parametrize(
    ("method", "small", "success"),
    [("idle", 1e-10 + 2e-26, True), ("idle", 3e-10, False), ("fickle", 1e-10 + 2e-26, False)],
)
def test_working_precision_holds_for_each_variable_at_the_returned_point(
    plug, method, small, success
):
    def fun(x):
        misfit = x / [1e-10, 1e5] - 1
        return misfit @ misfit, 2 * misfit / [1e-10, 1e5]

    plug(types.SimpleNamespace(taofw_methods=hookimpl(lambda: {"idle": Idle, "fickle": Fickle})))
    assert taofw.minimize(fun, [small, 1e5], jac=True, method=method).success == success


@pytest.mark.parametrize(
    ("best", "at", "success"),
    [(1e-16, 3e-17, False), (1e-16, 5e-16, False), (1e-16, 1e-16 + 2e-32, True), (0, 5e-16, True)],
)
def test_a_variable_in_tiny_units_is_not_taken_for_a_rounded_zero(plug, best, at, success):
    units = np.array([best or 1.0, 1.0])

    def fun(x):
        misfit = (x - [best, 1.0]) / units
        return misfit @ misfit, 2 * misfit / units

    plug(types.SimpleNamespace(taofw_methods=hookimpl(lambda: {"idle": Idle})))
    assert taofw.minimize(fun, [at, 1.0], jac=True, method="idle").success == success
