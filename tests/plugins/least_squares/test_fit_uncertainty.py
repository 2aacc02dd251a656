import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from fits import DECAY, ERRORS, FORMS, T, decay, fit, planted

import taofw

each_form = pytest.mark.parametrize("form", (*FORMS, "sparse"))
POWERS = np.vander(T, 3, increasing=True)


def textbook(jacobian, residual):
    m, n = jacobian.shape
    return np.linalg.inv(jacobian.T @ jacobian) * (residual @ residual) / (m - n)


@each_form
def test_the_covariance_is_curve_fits(form):
    def model(t, a, b):
        return a * np.exp(-b * t)

    _, expected = scipy.optimize.curve_fit(model, T, -decay(np.zeros(2)), DECAY)
    result = fit(decay, [1, 2], form)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-5)
    np.testing.assert_allclose(result.standard_errors**2, np.diag(expected), rtol=1e-5)


@each_form
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_parameter_whose_best_value_is_zero(form, unit):
    residual = planted(lambda p: POWERS @ p, [1, 0, 1], ERRORS)
    result = fit(lambda p: residual(p / unit), np.full(3, unit), form)
    expected = textbook(POWERS, residual(np.array([1, 0, 1])))
    np.testing.assert_allclose(result.covariance, expected * unit**2, rtol=1e-5)


@each_form
def test_undetermined_parameters_get_inf(form):
    result = fit(lambda p: p[0] + p[1] + p[2] * T - (1 + T + ERRORS), np.zeros(4), form)
    slope = np.sqrt(textbook(POWERS[:, :2], result.residual)[1, 1])
    assert result.success
    np.testing.assert_allclose(result.standard_errors, [np.inf, np.inf, slope, np.inf], rtol=1e-6)


def test_a_fixed_parameter_has_no_error_and_a_bound_is_ignored():
    def residual(p):
        return POWERS @ p - ERRORS

    fixed = fit(residual, np.zeros(3), lower=[-9, -9, 0], upper=[9, 9, 0])
    expected = np.diag(textbook(POWERS[:, :2], fixed.residual))
    np.testing.assert_allclose(fixed.standard_errors**2, [*expected, 0])
    held = fit(residual, np.ones(3), lower=[-9, -9, 1])
    assert held.x[2] == 1
    np.testing.assert_allclose(held.covariance, textbook(POWERS, held.residual))


def test_robust_errors_match_the_scatter_of_repeated_fits():
    random, line, slopes, errors = np.random.default_rng(0), POWERS[:, :2], [], []
    for _ in range(100):
        data = random.normal(0, np.where(random.random(50) < 0.1, 20, 1))
        result = fit(lambda p, y=data: line @ p - y, [0, 0], "dense", lambda p: line, loss="huber")
        slopes.append(result.x[1])
        errors.append(result.standard_errors[1])
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=0.2)


def test_many_parameters_need_no_dense_array():
    """Heights from levelling between neighbours. Only those of the first line are tied down."""
    line = scipy.sparse.vstack(
        [
            scipy.sparse.eye_array(600 - k, 600, k=k) - scipy.sparse.eye_array(600 - k, 600)
            for k in (1, 2)
        ]
    )
    tied = scipy.sparse.vstack((line, scipy.sparse.eye_array(1, 600)))
    matrix = scipy.sparse.block_diag((tied, line), format="csr")
    data = np.random.default_rng(0).normal(size=matrix.shape[0])
    result = taofw.least_squares(lambda x: matrix @ x - data, np.zeros(1200), jac=lambda x: matrix)
    variance = 2 * result.fun / (data.size - 1199)
    expected = variance * np.linalg.inv((tied.T @ tied).toarray())
    assert result.success and not isinstance(result.covariance, np.ndarray)
    np.testing.assert_allclose(result.standard_errors[:600] ** 2, np.diag(expected), rtol=1e-4)
    assert np.isinf(result.standard_errors[600:]).all()
    np.testing.assert_allclose((result.covariance @ np.eye(1, 1200, 5)[0])[:600], expected[5], 1e-4)


@each_form
def test_the_report_shows_value_and_error_also_after_pickling(form):
    result = pickle.loads(pickle.dumps(fit(decay, [1, 2], form)))
    assert f" ± {result.standard_errors[0]:.2g}" in str(result)
    assert f"0.5 ± {result.standard_errors[1]:.2g}" in str(result)
