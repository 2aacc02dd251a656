import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import taofw
from taofw._options.database import Database
from taofw._options.parse import parse_options
from taofw._options.reader import OptionReader
from taofw._solver.loading import load

X = np.linspace(-0.5, 1.5, 12)
# Variables at a lower bound, at an upper one, in a narrow box, and free.
LOWER = np.concatenate([X[:3], X[3:6] - 1, X[6:8] - 3e-6, X[8:] - np.inf])
UPPER = np.concatenate([X[:3] + 1, X[3:6], X[6:8] + 1e-6, X[8:] + np.inf])


def inside(function):
    def checked(x, *out):
        assert np.all(x >= LOWER) and np.all(x <= UPPER)
        return function(x)

    return checked


def evaluated(options="", lower=LOWER, upper=UPPER, **fields):
    app = taofw.Application(X, lower=lower, upper=upper, **fields)
    reader = OptionReader(Database(), "", parse_options(options), {})
    problem = load(app, reader, None)
    problem.evaluate(problem.start)
    return problem


def dense(operator):
    return np.column_stack([operator.multiply(column) for column in np.eye(X.size)])


@pytest.mark.parametrize(("formula", "error", "cost"), [("central", 1e-6, 2), ("forward", 1e-4, 1)])
def test_gradient_inside_the_box(formula, error, cost):
    problem = evaluated(f"-tao_fdgrad_type {formula}", objective=inside(rosen))
    np.testing.assert_allclose(problem.start.gradient, rosen_der(X), atol=error)
    assert problem.counters.nfev == 1 + cost * X.size


SHAPES = {
    "valley": (rosen, [-1.2, 1.0], [1.0, 1.0]),
    "exponential": (lambda u: np.sum(np.exp(u) - 2 * u), [2.0, 0.0], np.log([2, 2])),
    "undefined below zero": (lambda u: np.sum(u - np.log(u)), [3.0, 0.3], [1.0, 1.0]),
    "well in a plateau": (lambda u: -np.sum(np.exp(-((u - 5) ** 2))), [4.0, 5.5], [5.0, 5.0]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("units", [1e-2, 1e-5, 1e-8, np.array([1e-5, 1.0])], ids=str)
def test_small_variables_are_found_as_accurately_as_large_ones(shape, units):
    fun, start, solution = SHAPES[shape]
    with np.errstate(all="ignore"):
        result = taofw.minimize(lambda x: fun(x / units), units * np.array(start))
    assert result.success
    np.testing.assert_allclose(result.x / units, solution, rtol=1e-6)


@pytest.mark.parametrize("x", [0.0, 1e-12, 1e-8, 1e-5])
def test_a_variable_that_is_merely_near_zero_keeps_a_step_above_the_noise(x):
    at = x * np.linspace(1, 2, 20)
    result = taofw.minimize(lambda x: np.sum(np.cosh(x) - 1), at, options="-tao_max_its 0")
    np.testing.assert_allclose(result.jac, np.sinh(at), atol=3e-9)


def test_gradient_beside_an_undefined_region():
    result = taofw.minimize(lambda x: (x[0] - 1) ** 2 if x[0] >= 0 else np.nan, [0.0])
    assert result.success and result.x == pytest.approx([1])


@pytest.mark.parametrize("options", ["-tao_fd", "-tao_fd_products", "-tao_fd_coloring"])
def test_hessian_inside_the_box(options):
    triangle = scipy.sparse.csr_array(np.triu(rosen_hess(X)))
    problem = evaluated(
        options, objective=inside(rosen), gradient=inside(rosen_der), sparsity=triangle
    )
    hessian, exact = problem.hessian(problem.start), rosen_hess(X)
    if options == "-tao_fd_coloring":
        assert problem.counters.njev <= 1 + 4
    np.testing.assert_allclose(dense(hessian), exact, atol=1e-3)
    v = np.cos(np.arange(X.size))
    np.testing.assert_allclose(hessian.multiply(v), exact @ v, atol=1e-3)


@pytest.mark.parametrize("form", ["-tao_fd", "-tao_fd_products", "-tao_fd_coloring"])
def test_second_order_gains_digits_at_twice_the_cost(form):
    fields = {"objective": inside(rosen), "gradient": inside(rosen_der)}
    exact, errors, costs = rosen_hess(X), [], []
    for order in (1, 2):
        problem = evaluated(f"{form} -tao_fd_order {order}", sparsity=exact != 0, **fields)
        errors.append(np.abs(dense(problem.hessian(problem.start)) - exact).max())
        costs.append(problem.counters.njev - 1)
    assert errors[1] < errors[0] / 100 and costs[1] == 2 * costs[0]


@pytest.mark.parametrize("width", [1e-6, 1e-9])
def test_products_fit_into_a_box_narrower_than_their_step(width):
    room, v = np.where(X > 1, width, 1.0), np.cos(np.arange(X.size))
    problem = evaluated("-tao_fd_products", X - room, X + room / 3, function=lambda x, out: x**2)
    product, rounding = problem.hessian(problem.start).multiply(v), 1e-15 / min(width, 1e-8)
    np.testing.assert_allclose(product, 2 * X * v, rtol=0, atol=rounding)


def test_hess_as_text_gets_a_newton_method_or_a_warning():
    two, three = (taofw.minimize(rosen, X, jac=rosen_der, hess=f"{n}-point") for n in (2, 3))
    exact = taofw.minimize(rosen, X, jac=rosen_der, hess=rosen_hess)
    assert two.method == three.method == exact.method
    assert two.success and three.success and three.njev > 1.5 * two.njev
    np.testing.assert_allclose(three.x, exact.x, atol=1e-7)
    with pytest.warns(taofw.TaoWarning, match="tao_lmvm uses no Hessian"):
        taofw.minimize(rosen, X, jac=rosen_der, hess="3-point", method="lmvm")


@pytest.mark.parametrize("seed", range(5))
def test_coloured_jacobian_of_any_pattern(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.05 + 0.1 * seed)
    problem = evaluated(function=inside(lambda x: matrix @ np.sin(x)), sparsity=matrix != 0)
    np.testing.assert_allclose(dense(problem.hessian(problem.start)), matrix * np.cos(X), atol=1e-6)


def test_dense_differences_refuse_a_large_problem():
    with pytest.raises(ValueError, match=r"at most 5000 variables.*sparsity"):
        taofw.minimize(rosen, np.zeros(5001), jac=rosen_der, method="ntr", options="-tao_fd")


def test_colouring_refuses_a_row_that_would_make_it_dense():
    arrow = scipy.sparse.eye_array(5001, format="lil")
    arrow[0] = 1
    with pytest.raises(ValueError, match=r"row of 5001 entries.*-tao_fd_products"):
        taofw.solve_mcp(lambda x: arrow @ x - 1, np.zeros(5001), sparsity=arrow)


@pytest.mark.parametrize("size", [12, 6000])
def test_checks_name_the_worst_entry(size, capsys):
    def hessian(x):
        return scipy.sparse.diags_array(3 * x**2) + scipy.sparse.coo_array(
            ([mistake], ([7], [4])), shape=(size, size)
        )

    def gradient(x):
        return x**3 + mistake * (np.arange(size) == 5)

    options = "-tao_test_gradient -tao_test_hessian -tao_max_its 0"
    reports = []
    for mistake in (0.0, 0.5):  # noqa: B007
        x0 = np.linspace(1, 2, size)
        taofw.minimize(lambda x: x**2 @ x**2 / 4, x0, jac=gradient, hess=hessian, options=options)
        reports += capsys.readouterr().out.splitlines()
    assert ["DISAGREES" in report for report in reports] == [False, False, True, True]
    assert "entry 5:" in reports[2] and "entry (7, 4): given 0.5," in reports[3]


@pytest.mark.parametrize("options", ["-tao_fd", "-tao_fd_products"])
def test_jacobian_at_a_point_outside_the_box(options):
    problem = evaluated(options, function=lambda x, out: np.sin(x))
    point = problem.start
    point.x += 2 * np.cos(np.arange(X.size))
    problem.evaluate(point)
    np.testing.assert_allclose(dense(problem.hessian(point)), np.diag(np.cos(point.x)), atol=1e-6)


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_check_accuses_no_right_gradient_at_a_minimum(offset, capsys):
    options = "-tao_test_gradient -tao_max_its 0"
    taofw.minimize(lambda x: rosen(x) + offset, [1, 1 + 1e-7], jac=rosen_der, options=options)
    assert "Gradient agrees" in capsys.readouterr().out
