import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import rosen, rosen_der

import taofw
from taofw import Application, Reason, Solver, TaoError


def bowl(x):
    return (x - 2) @ (x - 2), 2 * (x - 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x0": [1.0, np.nan]}, ValueError, r"x0\[1\] is nan"),
        ({"x0": [1j, 0]}, TypeError, "complex"),
        ({"x0": []}, ValueError, "empty"),
        ({"x0": np.ones((2, 2))}, ValueError, r"shape \(2, 2\)"),
        ({"x0": ["a", "b"]}, TypeError, "real numbers"),
        ({"x0": None}, ValueError, "give x0"),
        ({"lower": [0, 0, 0]}, ValueError, r"lower has shape \(3,\)"),
        ({"lower": [0, 2], "upper": 1}, ValueError, "variable 1 .* exceeds"),
        ({"lower": np.nan}, ValueError, "NaN"),
        ({"lower": np.inf}, ValueError, "no finite value"),
        ({"upper": 1j}, TypeError, "complex"),
        ({"lower": 0, "bounds": [(0, 1)] * 2}, ValueError, "not both"),
        ({"bounds": (0, 1)}, ValueError, "pair for each variable"),
        ({"lower": 0, "method": "lmvm"}, ValueError, "unconstrained.*tao_blmvm"),
        ({"method": "ssils"}, ValueError, "complementarity"),
        ({"method": "gpcg"}, ValueError, "needs the exact Hessian"),
        ({"method": 3}, TypeError, "name"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"rtol": "small"}, TypeError, "rtol must be a number"),
        ({"tol": np.ones(2)}, TypeError, "tol must be a number"),
        ({"x0": [10**400, 1]}, TypeError, "real numbers"),
        ({"bounds": [([0, 1], 1), (0, 1)]}, ValueError, "unequal length"),
        ({"jac": 5}, TypeError, "jac must be a function"),
        ({"hess": np.eye(2)}, TypeError, "hess must be a function"),
        ({"callback": 5}, TypeError, "callback"),
        ({"options": 5}, TypeError, "options"),
        ({"inner_product": [1, -1]}, ValueError, "positive"),
    ],
)
def test_bad_input_raises_before_any_evaluation(arguments, error, message):
    def fun(x):
        raise AssertionError("evaluated")

    with pytest.raises(error, match=message) as caught:
        taofw.minimize(fun, **{"x0": [1.0, 1.0], **arguments})
    assert isinstance(caught.value, TaoError)


@pytest.mark.parametrize(
    ("fun", "jac", "message"),
    [
        (lambda x: x, None, "one number"),
        (lambda x: None, None, "returned None"),
        (lambda x: 1j, None, "complex"),
        (bowl, None, "jac=True"),
        (rosen, True, r"\(value, derivative\)"),
        (rosen, lambda x: np.ones(3), r"gradient has shape \(3,\)"),
    ],
)
def test_bad_returns_are_named(fun, jac, message):
    with pytest.raises(TaoError, match=message):
        taofw.minimize(fun, [1.0, 0.0], jac=jac)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_bad_matrices_are_named(form):
    with pytest.raises(ValueError, match="not symmetric"):
        taofw.solve_qp(form([[2.0, 1.0], [0.0, 2.0]]), [1, 1])
    with pytest.raises(ValueError, match="not symmetric"):
        taofw.solve_qp(form([[2.0, 1.0, 0], [0.0, 2.0, 0], [0, 0, 1e30]]), [1, 1, 1])
    with pytest.raises(ValueError, match="NaN"):
        taofw.solve_qp(form([[np.nan, 0], [0, 1]]), [1, 1])
    with pytest.raises(ValueError, match=r"shape \(2, 2\), but 3 variables"):
        taofw.solve_qp(form(np.eye(2)), [1, 1, 1])


def test_asymmetry_of_single_precision_is_rounding_but_a_triangle_is_not():
    rng = np.random.default_rng(0)
    rows, weights = rng.random((9, 5), dtype=np.float32), rng.random(9, dtype=np.float32)
    matrix = (rows.T * weights) @ rows
    assert taofw.solve_qp(matrix, -matrix.sum(axis=1)).x == pytest.approx(1, abs=1e-3)
    with pytest.warns(taofw.TaoWarning, match="both triangles"):
        taofw.minimize(
            rosen,
            [-1, 1],
            jac=rosen_der,
            hess=lambda x: np.triu(scipy.optimize.rosen_hess(x)),
            options="-tao_max_its 1",
        )


def test_unsorted_sparse_matrix_with_duplicates_is_read_and_left_alone():
    arrays = (np.array([1.0, 1.5, 1.5, 2.0, 1.0]), np.array([1, 0, 0, 1, 0]), np.array([0, 3, 5]))
    matrix = scipy.sparse.csr_array(tuple(array.copy() for array in arrays), shape=(2, 2))
    result = taofw.solve_qp(matrix, [-4, -3])
    np.testing.assert_allclose(result.x, [1, 1])
    assert all(map(np.array_equal, arrays, (matrix.data, matrix.indices, matrix.indptr)))


@pytest.mark.parametrize(
    "bounds",
    [
        {"bounds": [(None, 1), (3, None)]},
        {"bounds": scipy.optimize.Bounds([-np.inf, 3], [1, np.inf])},
        {"bounds": np.array([[-np.inf, 1], [3, np.inf]])},
        {"lower": np.array([None, 3]), "upper": [1, None]},
        {"lower": [None, 3], "upper": np.array([1, np.inf], dtype=np.float32)},
    ],
)
def test_forms_of_bounds_and_their_multipliers(bounds):
    result = taofw.minimize(bowl, [0, 0], jac=True, **bounds)
    assert result.x.tolist() == [1, 3]
    assert (result.lower_duals.tolist(), result.upper_duals.tolist()) == ([0, 2], [2, 0])


def test_a_function_that_also_returns_its_jacobian_is_called_once_a_point():
    points = []

    def both(x):
        points.append(x[0])
        return x**3 - 1, np.diag(3 * x**2 + 0.1)

    result = taofw.solve_mcp(both, jac=np.True_, bounds=[(0.5, 2)])
    assert result.x == pytest.approx([1]) and len(points) == len(set(points)) == result.nfev


def test_args_and_a_scalar_start():
    result = taofw.minimize(lambda x, a: (x - a) ** 2, 0, args=3, jac=lambda x, a: 2 * (x[0] - a))
    assert result.x == pytest.approx([3])


def test_in_place_callbacks_get_the_same_buffers_unless_they_keep_them():
    addresses, kept = set(), []

    def both(x, g):
        addresses.add((x.ctypes.data, g.ctypes.data))
        g[:] = rosen_der(x)
        return rosen(x)

    def hoarding(x, g):
        kept.append((x[:], x.copy()))
        return both(x, g)

    first = Solver().solve(Application([-1.2, 1], objective_and_gradient=both))
    assert first.success and len(addresses) == 1
    second = Solver().solve(Application([-1.2, 1], objective_and_gradient=hoarding))
    assert np.array_equal(first.x, second.x)
    assert all(np.array_equal(view, copy) for view, copy in kept)


def test_a_routine_that_does_not_fill_its_output_is_no_success():
    result = Solver().solve(Application([1.0], objective=rosen, gradient=lambda x, g: None))
    assert result.reason == Reason.DIVERGED_NAN and "fills" in result.message


def test_an_application_must_ask_for_finite_differences():
    app = Application([-1.2, 1.0], objective=rosen)
    with pytest.raises(ValueError, match=r"needs the gradient.*-tao_fdgrad"):
        Solver("lmvm").solve(app)
    with pytest.raises(ValueError, match=r"needs the Hessian.*-tao_fd"):
        Solver("ntr", options="-tao_fdgrad").solve(app)
    assert Solver("ntr", options="-tao_fdgrad -tao_fd").solve(app).x == pytest.approx(1, abs=1e-5)


def test_iterate_yields_what_solve_records():
    app, solver = taofw.problems.rosenbrock(4), Solver()
    statuses = list(solver.iterate(app))
    history = Solver().solve(app).history
    assert [(s.nit, s.fun, s.gnorm) for s in statuses] == history[["nit", "fun", "gnorm"]].tolist()
    assert all(status.fun == pytest.approx(rosen(status.x), abs=1e-12) for status in statuses[-1:])
    assert solver.result.success
    for status in solver.iterate(app):
        if status.nit == 3:
            break
    assert (solver.result.reason, solver.result.fun) == (Reason.DIVERGED_USER, history.fun[3])


@pytest.mark.parametrize("error", [StopIteration, KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_the_objective_arrives_as_itself(error):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 9:
            raise error
        return rosen(x)

    app, solver = (
        Application([-1.2, 1], objective=fun, gradient=lambda x, g: rosen_der(x)),
        Solver(),
    )
    with pytest.raises(error):
        solver.solve(app)
    assert solver.result.fun == rosen(solver.result.x) < rosen(calls[0])
    assert solver.solve(app).success


def test_a_solver_refuses_to_nest_in_itself():
    app = taofw.problems.rosenbrock(2)
    solver = Solver(callback=lambda status: solver.solve(app))
    with pytest.raises(TaoError, match="middle of a solve"):
        solver.solve(app)


def test_callbacks_keep_the_users_numpy_error_setting():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        taofw.minimize(lambda x: 1 / x[0], [0.0])


def test_one_solver_serves_problems_of_changing_kind_and_size():
    solver = Solver()
    apps = [taofw.problems.rosenbrock(4), taofw.problems.torsion(2), taofw.problems.kojima_shindo()]
    for app in [*apps, taofw.problems.torsion(3), *apps]:
        assert np.array_equal(solver.solve(app).x, Solver().solve(app).x)


def test_monitor_and_view_show_what_ran(capsys):
    options = "-tao_monitor -tao_view -tao_ls_type armijo -tao_lmm_vectors 7"
    result = taofw.minimize(rosen, [-1.2, 1], jac=rosen_der, method="lmvm", options=options)
    text = capsys.readouterr().out
    assert sum(line.startswith("iter ") for line in text.splitlines()) == result.nit + 1
    for expected in ("line search: armijo", "-tao_lmm_vectors 7", "user's functions", str(result)):
        assert expected in text
