"""Problems of the kind that people report against optimizers, at the default settings."""

import re

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from scipy.optimize import rosen, rosen_der

import taofw

FIRST_ORDER = ["lmvm", "cg", "blmvm"]
SECOND_ORDER = ["nls", "ntr", "tron"]


def quiet(function):
    def call(x):
        with np.errstate(all="ignore"):
            return function(x)

    return call


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_decay_with_a_tiny_amplitude(with_gradient):
    t = np.linspace(0, 5, 50)

    def misfit(p):
        return p[0] * np.exp(-p[1] * t) - 3e-8 * np.exp(-t / 2)

    def gradient(p):
        return 2 * np.array([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t)]) @ misfit(p)

    jac = quiet(gradient) if with_gradient else None
    result = taofw.minimize(quiet(lambda p: misfit(p) @ misfit(p)), [1e-8, 2], jac=jac)
    assert result.success and result.x == pytest.approx([3e-8, 0.5], rel=1e-6, abs=0)


@pytest.mark.parametrize("x_scale", [None, [1e-9, 1e9]])
def test_rosenbrock_in_opposite_units(x_scale):
    u, seen = np.array([1e-9, 1e9]), []
    result = taofw.minimize(
        lambda x: rosen(x / u), [-1.2, 1] * u, x_scale=x_scale, callback=seen.append
    )
    assert result.success and result.x / u == pytest.approx(1, rel=1e-6)
    assert np.array_equal(seen[0].x, [-1.2, 1] * u) and np.array_equal(seen[-1].x, result.x)
    assert seen[0].gnorm == pytest.approx(np.linalg.norm(rosen_der([-1.2, 1]) / u), rel=1e-6)


def test_x_scale_gives_the_units_that_a_start_at_zero_cannot():
    u = np.array([1e-9, 1e9])
    found, given = (
        taofw.minimize(lambda x: rosen(x / u), [0, 0], x_scale=scale) for scale in (None, u)
    )
    for result in (found, given):
        assert result.success and result.x / u == pytest.approx(1, rel=1e-6)
    assert given.nfev < found.nfev


@pytest.mark.parametrize("x_scale", [0, [1, -1], [1, np.nan], [1, 2, 3], "jac"])
def test_a_bad_x_scale_is_refused(x_scale):
    with pytest.raises(taofw.TaoError, match="x_scale"):
        taofw.minimize(rosen, [0, 0], x_scale=x_scale)


def test_tolerances_and_multipliers_stay_in_the_users_units():
    u = np.array([1e-6, 1e3])
    result = taofw.minimize(
        lambda x: (rosen(x / u), rosen_der(x / u) / u),
        [-1.2, 1] * u,
        jac=True,
        upper=[0.5e-6, np.inf],
        tol=1e-9,
    )
    assert result.success and result.x[0] == 0.5e-6 and result.gnorm == abs(result.jac[1]) <= 1e-9
    assert np.array_equal(result.jac, rosen_der(result.x / u) / u)
    assert result.upper_duals == pytest.approx([1e6, 0])


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_narrow_peak_far_from_the_origin(offset):
    result = taofw.minimize(quiet(lambda x: offset - np.exp(-((x[0] - 1e7) ** 2))), [1e7 + 0.5])
    assert result.success and result.x[0] == pytest.approx(1e7, abs=1e-5)


@pytest.mark.parametrize("method", [None, "cg", "nls"])
def test_a_funnel_has_no_bottom(method):
    funnel = quiet(lambda x: np.exp(-x[0]) * np.sum(x[1:] ** 2) / 2 + 4.5 * x[0])
    assert not taofw.minimize(
        funnel, np.ones(10), method=method, options="-tao_max_its 300"
    ).success


@pytest.mark.parametrize("method", ["ssils", "ssfls"])
@pytest.mark.parametrize("F", [np.exp, lambda x: 1 / (1 + x * x), lambda x: np.exp(-x * x)])
def test_a_function_that_fades_has_no_root(F, method):
    assert not taofw.solve_mcp(quiet(F), [0.5], method=method).success


@pytest.mark.parametrize("jac", [None, lambda x: -np.exp(-x)])
@pytest.mark.parametrize("offset", [0, 1])
def test_an_infimum_that_is_not_attained_is_no_success(jac, offset):
    assert not taofw.minimize(quiet(lambda x: offset + np.exp(-x[0])), [0.0], jac=jac).success


@pytest.mark.parametrize("jac", [None, lambda x: -2 * np.maximum(1 - x, 0)])
def test_a_flat_floor_is_a_minimum(jac):
    result = taofw.minimize(lambda x: np.sum(np.maximum(1 - x, 0) ** 2), [-3.0, 0.2], jac=jac)
    assert result.success and result.fun <= 1e-14


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize("size", [2, 300])
@pytest.mark.parametrize("method", SECOND_ORDER)
def test_a_method_with_the_hessian_leaves_a_saddle(method, size, tol):
    result = taofw.minimize(
        lambda x: x[:-1] @ x[:-1] + (x[-1] ** 2 - 1) ** 2,
        np.append(np.ones(size - 1), 0),
        jac=lambda x: np.append(2 * x[:-1], 4 * x[-1] * (x[-1] ** 2 - 1)),
        hess=lambda x: np.diag(np.append(np.full(size - 1, 2.0), 12 * x[-1] ** 2 - 4)),
        method=method,
        tol=tol,
    )
    assert result.success and result.fun <= 1e-12


@pytest.mark.parametrize("returned", [lambda value: value, lambda value: value.astype(float)])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_least_squares_in_single_precision(with_gradient, returned):
    random = np.random.default_rng(0)
    A, y = random.normal(size=(200, 5)).astype("f4"), random.normal(size=200).astype("f4")
    y += A @ np.arange(1, 6, dtype="f4")

    def misfit(x):
        return A @ x.astype("f4") - y

    jac = (lambda x: returned(A.T @ misfit(x))) if with_gradient else None
    result = taofw.minimize(lambda x: returned(misfit(x) @ misfit(x) / 2), np.zeros(5), jac=jac)
    exact = np.linalg.lstsq(A.astype(float), y.astype(float))[0]
    assert result.success
    assert result.x == pytest.approx(exact, rel=1e-5 if with_gradient else 1e-4)
    if returned(y).dtype == "f4":
        assert "precision of 1e-07" in result.message or "noise" in result.message
        assert result.nfev <= (30 if with_gradient else 400)


@pytest.mark.parametrize("method", [None, "gpcg", "bqpip", "tron", "blmvm"])
@pytest.mark.parametrize("seed", range(4))
def test_nonnegative_least_squares_in_single_precision(seed, method):
    random = np.random.default_rng(seed)
    B = (random.normal if seed % 2 else random.random)(size=(10, 30)).astype("f4")
    y = random.normal(size=10).astype("f4") + 1
    result = taofw.solve_qp(B.T @ B, -B.T @ y, lower=0, method=method)
    exact = scipy.optimize.nnls(B.astype(float), y.astype(float))[0]
    assert result.success and B @ result.x == pytest.approx(B @ exact, abs=1e-3)


@pytest.mark.parametrize("amplitude", [1e-12, 1e-9, 1e-6])
def test_noise_is_measured_and_stated(amplitude):
    def noisy(x):
        return rosen(x) + 1 + amplitude * np.sin(1e9 * (x[0] + np.pi * x[1]))

    result = taofw.minimize(noisy, [-1.2, 1])
    assert result.success and result.x == pytest.approx(1, abs=10 * amplitude**0.5)
    stated = float(re.search(r"noise of (\S+) in f", result.message)[1])
    assert amplitude / 10 < stated < 10 * amplitude


@pytest.mark.parametrize("method", FIRST_ORDER + SECOND_ORDER)
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_wrong_gradient_or_a_kink_is_no_success(method, dtype):
    cases = [
        (lambda x: x @ x, lambda x: 2 * (x - 0.5)),
        (rosen, lambda x: rosen_der(x) * [1, 0]),
        (lambda x: abs(x - [1, 0.3]).sum(), lambda x: np.where(x > [1, 0.3], 1.0, -1.0)),
    ]
    for fun, jac in cases:
        result = taofw.minimize(
            lambda x, fun=fun: np.asarray(fun(x), dtype),
            [2.0, 3.0],
            jac=lambda x, jac=jac: jac(x).astype(dtype),
            method=method,
            options="-tao_max_its 200",
        )
        assert not result.success, result


@pytest.mark.parametrize("method", FIRST_ORDER + SECOND_ORDER)
@pytest.mark.parametrize("start", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("power", [2, 4])
def test_a_far_start_proves_nothing(method, start, power):
    result = taofw.minimize(
        lambda x: (np.sum((x - 1) ** power), power * (x - 1) ** (power - 1)),
        [start, -start / 3],
        jac=True,
        method=method,
    )
    assert result.success and result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("size", [4, 400])
@pytest.mark.parametrize("method", FIRST_ORDER + SECOND_ORDER)
def test_slight_curvature_is_followed(method, size):
    weights = np.where(np.arange(size) % 2, 1.0, 1e-14)
    result = taofw.minimize(
        lambda x: (weights @ (x - 2) ** 2, 2 * weights * (x - 2)),
        np.ones(size),
        jac=True,
        method=method,
    )
    assert result.success and result.x == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("second", [{"A": 10.0}, {"c": 10.0}])
def test_a_checkpoint_is_tied_to_the_data(tmp_path, second):
    A, c = np.array([[2.0, 1], [1, 3]]), -np.ones(2)
    options = {"tao_checkpoint": tmp_path / "file", "tao_resume": True}
    assert taofw.solve_qp(A, c, options=options).x == pytest.approx([0.4, 0.2])
    with pytest.raises(taofw.InputError, match="other values"):
        taofw.solve_qp(A * second.get("A", 1), c * second.get("c", 1), options=options)


def test_a_checkpoint_is_tied_to_functions_that_agree_at_the_start(tmp_path):
    options = {"tao_checkpoint": tmp_path / "file", "tao_resume": True}

    def solve(weight):
        return taofw.minimize(
            lambda x: (weight * x @ x - x.sum(), 2 * weight * x - 1),
            [0, 0],
            jac=True,
            options=options,
        )

    assert solve(1.0).success
    with pytest.raises(taofw.InputError, match="other values"):
        solve(10.0)


def test_separable_classes_have_no_best_logistic_fit():
    rng = np.random.default_rng(5)
    features = rng.normal(size=(9, 3))
    features *= np.sign(features @ rng.normal(size=3))[:, None]

    def loss(w):
        margins = features @ w
        return np.logaddexp(0, -margins).sum(), -scipy.special.expit(-margins) @ features

    assert not taofw.minimize(quiet(loss), np.zeros(3), jac=True).success


def test_an_inflection_that_a_step_hits_exactly_is_no_minimum():
    assert not taofw.minimize(quiet(lambda x: x[0] ** 3), [1.0], jac=lambda x: 3 * x**2).success


@pytest.mark.parametrize("centre", [[30.0, 30.0], [30.0, -900.0]])
@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_a_start_where_a_well_has_underflowed_is_no_minimum(centre, offset):
    result = taofw.minimize(lambda x: offset - np.exp(-np.sum((x - centre) ** 2)), [0.0, 0.0])
    assert (
        result.fun == pytest.approx(offset - 1) if result.success else "plateau" in result.message
    )


@pytest.mark.parametrize("fun", [lambda x: 3.0, lambda x: max(1 - x[0], 0) ** 2])
def test_a_start_on_a_flat_floor_is_a_minimum(fun):
    result = taofw.minimize(fun, [2.0])
    assert result.success and result.x == [2.0]


def test_the_rounding_of_a_variable_with_a_large_offset_is_not_noise():
    def likelihood(p):
        return 1000 * (np.log(p[1]) + ((p[0] - 1.7e9) ** 2 + 0.03**2) / 2 / p[1] ** 2)

    result = taofw.minimize(likelihood, [1.7e9 + 1, 1.0], lower=[-np.inf, 1e-9])
    assert result.success and result.x[1] == pytest.approx(0.03, rel=1e-5)


def test_one_slight_curvature_among_many_variables_is_found():
    rng = np.random.default_rng(0)
    answer, slight = rng.normal(size=400) + 3, np.ones(400) / 20

    def fun(x):
        gradient = x - answer - (1 - 1e-11) * slight * (slight @ (x - answer))
        return gradient @ (x - answer) / 2, gradient

    result = taofw.minimize(fun, np.zeros(400), jac=True)
    assert result.success and np.abs(result.x - answer).max() < 1e-4


@pytest.mark.parametrize("method", ["lmvm", *SECOND_ORDER])
@pytest.mark.parametrize("start", [5.0, 10.0, 20.0, 30.0, 300.0])
def test_a_direction_of_recession_between_steep_walls_is_no_success(method, start):
    sums, powers = np.tril(np.ones((4, 4))), np.array([1, 1, 4, 10])

    def hess(x):
        return sums.T * (powers * (powers - 1) * (sums @ x) ** np.maximum(powers - 2, 0)) @ sums

    result = taofw.minimize(
        quiet(lambda x: np.sum((sums @ x) ** powers)),
        np.full(4, start),
        jac=quiet(lambda x: sums.T @ (powers * (sums @ x) ** (powers - 1))),
        hess=quiet(hess),
        method=method,
        options="-tao_max_its 500",
    )
    assert not result.success


@pytest.mark.parametrize("method", ["lmvm", *SECOND_ORDER])
def test_a_level_floor_is_a_solution_however_far_it_is(method):
    random = np.random.default_rng(0)
    B, y = random.normal(size=(3, 5)), 1e14 * random.normal(size=3)
    result = taofw.minimize(
        lambda x: np.sum((B @ x - y) ** 2),
        np.ones(5),
        jac=lambda x: 2 * B.T @ (B @ x - y),
        hess=lambda x: 2 * B.T @ B,
        method=method,
    )
    assert result.success and B @ result.x == pytest.approx(y, rel=1e-6)


@pytest.mark.parametrize("amplitude", [1e-9, 0.3, 1.0])
def test_a_saddle_where_the_amplitude_of_a_fit_vanishes_is_no_success(amplitude):
    """The frequency has no curvature there. tao_kt seeks any stationary point, and finds this."""
    t = np.linspace(0, 2, 20)
    y = np.sin(3 * t) + 0.3

    def residuals(x):
        return x[0] * np.sin(x[1] * t) - y

    def jacobian(x):
        return np.column_stack([np.sin(x[1] * t), x[0] * t * np.cos(x[1] * t)])

    def hess(x):
        mixed = residuals(x) @ (t * np.cos(x[1] * t))
        bend = -x[0] * residuals(x) @ (t * t * np.sin(x[1] * t))
        return 2 * (jacobian(x).T @ jacobian(x) + [[0, mixed], [mixed, bend]])

    result = taofw.minimize(
        lambda x: residuals(x) @ residuals(x),
        [amplitude, scipy.optimize.brentq(lambda b: np.sin(b * t) @ y, 3, 5)],
        jac=lambda x: 2 * jacobian(x).T @ residuals(x),
        hess=hess,
        method="kt",
    )
    assert result.fun < y @ y - 1e-9
    assert not result.success or np.linalg.eigvalsh(hess(result.x))[0] > 0


@pytest.mark.parametrize("method", FIRST_ORDER)
@pytest.mark.parametrize("size", [15, 25])
def test_from_beside_a_maximum_gnorm_still_falls_far(method, size):
    sums = np.triu(np.tril(np.ones((size, size)), size - 5))

    def fun(x):
        q = sums @ x
        return np.sum(q**4 - 20 * q**2 - q / 10)

    def jac(x):
        return sums.T @ (4 * (sums @ x) ** 3 - 40 * (sums @ x) - 0.1)

    start = np.linspace(0, 1e-4, size + 2)[1:-1]
    result = taofw.minimize(fun, start, jac=jac, method=method)
    assert result.success and np.linalg.norm(jac(result.x)) < 1e-8 * np.linalg.norm(jac(start))


def test_a_flat_stationary_point_above_the_start_is_no_success():
    """At zero the Hessian is semidefinite, and f falls only along a parabola."""

    def residuals(x):
        return np.array([x[0] ** 2 * x[2] - 4, x[1] ** 2 + x[2]])

    def jacobian(x):
        return np.array([[2 * x[0] * x[2], 0, x[0] ** 2], [0, 2 * x[1], 1]])

    def hess(x):
        a, b = 2 * residuals(x)
        bend = [[a * x[2], 0, a * x[0]], [0, b, 0], [a * x[0], 0, 0]]
        return jacobian(x).T @ jacobian(x) + bend

    result = taofw.minimize(
        lambda x: residuals(x) @ residuals(x) / 2,
        np.ones(3),
        jac=lambda x: jacobian(x).T @ residuals(x),
        hess=hess,
        method="kt",
    )
    assert not result.success and result.fun <= 6.5
