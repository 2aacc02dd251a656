"""Both methods reach known answers, with every form of Jacobian."""

import numpy as np
import pytest
import scipy.optimize
from fits import DECAY, ERRORS, FORMS, T, careful, decay, exact_jacobian, fit, planted, require

import taofw

each_form = pytest.mark.parametrize("form", FORMS)
PEAK = np.array([2.0, 2.2, 0.7, 0.3])
peak = planted(lambda p: p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3], PEAK, 0.05 * ERRORS)


@each_form
@pytest.mark.parametrize("x0", [(1, 2), (0, 0), (1e4, -3), (1e-5, 30), (1e-20, 1e-20), DECAY])
def test_any_start(form, x0):
    require(fit(decay, x0, form), DECAY)


@each_form
@pytest.mark.parametrize("seed", range(4))
def test_any_units(form, seed):
    factor, *unit = 10.0 ** np.random.default_rng(seed).integers(-12, 13, 5)
    result = fit(lambda p: factor * peak(p / unit), np.array([1, 2, 1, 0.1]) * unit, form)
    require(result, PEAK * unit)


def test_steps_do_not_depend_on_units():
    unit, x0 = 2.0 ** np.array([-30, 20, 0, 7]), np.array([1, 3, 2, 0.1])
    plain, scaled = fit(peak, x0), fit(lambda p: 1024 * peak(p / unit), x0 * unit)
    np.testing.assert_allclose(scaled.history.fun, 1024**2 * plain.history.fun, rtol=1e-9)


@each_form
def test_a_parameter_far_from_the_origin(form):
    shift = np.array([0, 1e7, 0, 0])
    result = fit(lambda p: peak(p - shift), np.array([1, 2, 1, 0.1]) + shift, form)
    require(result, PEAK + shift, rtol=0, atol=1e-6)


@each_form
def test_a_constant_residual_hides_nothing(form):
    require(fit(lambda p: np.append(decay(p), 1e6), [1, 2], form), DECAY)


@each_form
def test_fewer_residuals_than_parameters(form):
    result = fit(lambda x: np.array([x @ x - 1]), [1.0, 2.0, 3.0], form)
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-13)
    assert np.isinf(result.standard_errors).all()


@each_form
def test_a_root_where_the_jacobian_is_singular(form):
    def powell(x):
        a, b, c, d = x
        return np.array([a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2])

    require(fit(powell, [3, -1, 0, 1], form), np.zeros(4), atol=1e-6)


def test_an_ill_conditioned_fit_keeps_the_digits_that_normal_equations_lose():
    powers = np.vander(np.linspace(0, 1, 40), 13)
    assert np.linalg.cond(powers) > 1e8
    require(fit(lambda p: powers @ p - powers.sum(axis=1), np.zeros(13)), np.ones(13), 1e-6)


def test_the_secant_term_repays_itself_on_large_residuals():
    t = np.arange(1, 21) / 5

    def brown(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    with_term, without = (
        fit(brown, [25, 5, -5, -1], options={"tao_lm_secant": on}) for on in (1, 0)
    )
    assert with_term.success and 2 * with_term.fun == pytest.approx(85822.2016263563, rel=1e-12)
    assert 3 * with_term.nfev < without.nfev


def test_geodesic_acceleration_repays_itself_in_a_curved_valley():
    def valley(x):
        return np.array([1e3 * (x[1] - x[0] ** 2), 1 - x[0]])

    bent, straight = (fit(valley, [-1.2, 1], options={"tao_lm_geodesic": on}) for on in (1, 0))
    require(bent, [1, 1])
    assert 2 * bent.njev < straight.njev


@each_form
@pytest.mark.parametrize("seed", range(3))
def test_bounds_against_bvls(form, seed):
    random = np.random.default_rng(seed)
    matrix, data = random.normal(size=(12, 7)), 3 * random.normal(size=12)
    lower, upper = -random.uniform(0, 1, 7), random.uniform(0, 1, 7)

    def residual(x):
        assert np.all((lower <= x.real) & (x.real <= upper))
        return matrix @ x - data

    expected = scipy.optimize.lsq_linear(matrix, data, (lower, upper), "bvls", tol=1e-14).x
    require(fit(residual, np.full(7, 5.0), form, bounds=(lower, upper)), expected, atol=1e-8)


@each_form
@pytest.mark.parametrize("x0", [(1, 2), (0, 2)])
def test_a_derivative_that_is_infinite_on_the_bound(form, x0):
    def jacobian(p):
        return np.column_stack((T / 2 / np.sqrt(p[0]), T**0))

    result = fit(lambda p: np.sqrt(p[0]) * T + p[1] - (1 - T), x0, form, jacobian, lower=[0, -9])
    require(result, [0, -1.5], atol=1e-9)


@each_form
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_losses_give_scipys_answers(form, loss):
    def spoilt(p):
        return decay(p) - 3 * (np.arange(50) % 7 == 3)

    theirs = careful(spoilt, [2.8, 0.6], loss=loss, f_scale=0.2)
    ours = fit(spoilt, [2.8, 0.6], form, loss=loss, f_scale=0.2)
    require(ours, theirs.x, 1e-6)
    assert ours.fun == pytest.approx(theirs.cost, rel=1e-11)
    np.testing.assert_allclose(ours.residual, spoilt(ours.x))


def test_a_loss_of_ones_own():
    def cauchy(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    named = fit(peak, PEAK, loss="cauchy", f_scale=0.03)
    require(fit(peak, PEAK, loss=cauchy, f_scale=0.03), named.x)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "tao_brgn"},
        {"method": "tao_lmvm"},
        {"method": "tao_tron"},
        {"jac": "3-point"},
        {"x_scale": "jac"},
        {"x_scale": [3, 0.1]},
        {"x_scale": [3, 0.1], "method": "dfls"},
        {"bounds": scipy.optimize.Bounds(0, 9)},
        {"tol": 1e-9, "method": "dfls"},
    ],
    ids=str,
)
def test_scipys_arguments(keywords):
    require(taofw.least_squares(lambda p, s: s * decay(p), [1, 2], args=(2,), **keywords), DECAY)


def test_residuals_and_jacobian_from_one_call():
    jacobian = exact_jacobian(decay)
    result = taofw.least_squares(lambda p: (decay(p), jacobian(p)), [1, 2], jac=True)
    require(result, DECAY)
    np.testing.assert_array_equal(result.jacobian, jacobian(result.x))
    np.testing.assert_allclose(result.jac, result.jacobian.T @ result.residual, atol=1e-15)
