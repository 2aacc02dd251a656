"""Success means solved, at the precision that the residuals have."""

import numpy as np
import pytest
from fits import DECAY, FORMS, T, decay, exact_jacobian, fit, require
from scipy.integrate import solve_ivp

each_form = pytest.mark.parametrize("form", FORMS)
JACOBIAN = exact_jacobian(decay)
DATA = -decay(np.zeros(2))


@each_form
@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_single_precision(form, returned):
    def single(p):
        a, b = p.astype(np.float32)
        return (a * np.exp(-b * T.astype(np.float32)) - DATA.astype(np.float32)).astype(returned)

    require(fit(single, [1, 2], form, JACOBIAN), DECAY, 2e-5)


@each_form
@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("kind", ["random", "ripples", "rounded"])
def test_noise_leaves_the_digits_that_it_can(form, kind, level):
    random = np.random.default_rng(1)
    noisy = {
        "random": lambda p: decay(p) + random.normal(0, level, 50),
        "ripples": lambda p: decay(p) + level * np.sin(1e9 * (p[0] + np.pi * p[1]) + 77 * T),
        "rounded": lambda p: level * np.round((decay(p) + DATA) / level) - DATA,
    }[kind]
    require(fit(noisy, [1, 2], form, JACOBIAN), DECAY, max(10 * level, 1e-5))


def test_the_message_gives_the_noise():
    random = np.random.default_rng(0)
    result = fit(lambda p: decay(p) + random.normal(0, 1e-4, 50), [1, 2], "differences")
    assert 3e-5 <= float(result.message.split("noise of ")[1].split()[0]) <= 3e-4


@pytest.mark.parametrize("form", ["differences", "dfls"])
def test_an_integrator_with_loose_tolerances(form):
    def simulate(p, **accuracy):
        def rates(_, z):
            return [z[0] * (p[0] - p[1] * z[1]), z[1] * (p[2] * z[0] - 1)]

        return solve_ivp(rates, (0, 5), [1, 2], t_eval=T, **accuracy).y.ravel()

    data = simulate([1.5, 1, 0.8], rtol=1e-9, atol=1e-12)
    require(fit(lambda p: simulate(p) - data, [1.2, 0.8, 1], form), [1.5, 1, 0.8], 1e-2)


@pytest.mark.parametrize("form", ["dense", "matrix-free"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda J: -J,
        lambda J: J * [1, -1],
        lambda J: J * [1, 0],
        lambda J: 0 * J,
        lambda J: J + np.array([0, 0.3]),
        lambda J: J[::-1],
        lambda J: J * (1 + 0.02 * T[:, None]),
    ],
)
def test_a_wrong_jacobian_is_no_success(form, spoil):
    result = fit(decay, [1, 2], form, lambda p: spoil(JACOBIAN(p)))
    assert not result.success and "-tao_test_jacobian" in result.message


def test_the_check_names_the_wrong_entry(capsys):
    def jacobian(p):
        return JACOBIAN(p) + np.outer(np.arange(50) == 7, [0, 1])

    fit(decay, [1, 2], jacobian=jacobian, options="-tao_test_jacobian -tao_max_its 0")
    fit(decay, [1, 2], options="-tao_test_jacobian -tao_max_its 0")
    wrong, right = capsys.readouterr().out.splitlines()
    assert "DISAGREES" in wrong and "(7, 1)" in wrong and "Jacobian agrees" in right


@each_form
def test_a_kink_is_no_success(form):
    def jacobian(x):
        return np.diag([np.copysign(1, x[0] - 1), 1])

    assert not fit(lambda x: np.array([1 + abs(x[0] - 1), x[1]]), [3, 1], form, jacobian).success


@each_form
@pytest.mark.parametrize(
    "residual", [lambda x: np.exp(-x), lambda x: 1 + np.exp(-x), lambda x: 1 + 0 * x]
)
def test_no_minimum_is_no_success(form, residual):
    assert not fit(residual, [0.0], form).success


@each_form
@pytest.mark.parametrize(
    ("residual", "x0", "least"),
    [
        (lambda x: np.array([x[0], x[1] ** 2 - 1]), [1, 0], 0),
        (lambda x: np.array([x[0], x[1] ** 2 - 1, x[1]]), [1, 0], 0.375),
        (lambda x: np.array([x[0] * x[1] - 1]), [0, 0], 0),
        (lambda x: np.append(x[0] * x[1] - 1, 0.1 * x), [0, 0], 0.00995),
        (lambda x: np.append(x[0] * x[1] + 1, 0.1 * x), [1, 1], 0.00995),
        (lambda p: p[:2] @ np.exp(-np.outer(p[2:], T)) - np.exp(-T) - np.exp(-3 * T), [1] * 4, 0),
    ],
)
def test_a_symmetric_start_does_not_end_at_a_saddle(form, residual, x0, least):
    result = fit(residual, x0, form)
    assert result.success and result.fun == pytest.approx(least, abs=1e-12)


@each_form
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9, 1e12])
def test_large_rows_do_not_hide_small_ones(form, weight):
    coupled = fit(
        lambda x: np.array([(x[0] ** 2 - x[1]) / weight, weight * (x.sum() - 6)]), [1, 1], form
    )
    assert not coupled.success or coupled.x == pytest.approx([2, 4])
    apart = fit(
        lambda x: np.array([(x[0] ** 2 - 2) / weight, weight * (x[1] ** 3 - 8)]), [1, 1], form
    )
    assert apart.success and np.abs(apart.x) == pytest.approx([np.sqrt(2), 2])


@each_form
def test_a_small_row_that_large_ones_outweigh_is_no_objection(form):
    matrix = np.vstack((np.vander(T / 5, 9, increasing=True), np.eye(1, 9)))
    data = np.append(np.tan(T / 5), 0)
    expected = np.linalg.lstsq(matrix, data)[0]
    require(fit(lambda x: matrix @ x - data, np.ones(9), form), expected, atol=1e-5)


@pytest.mark.parametrize("form", ["differences", "dfls"])
def test_single_precision_where_a_column_vanishes_at_the_minimum(form):
    def residual(x):
        return np.float32(np.append(3 - 4 * x[:2], x[:2] ** 2 + 5 * x[2] ** 2))

    [root] = [z.real for z in np.roots([1, 0, 8, -6]) if not z.imag]
    require(fit(residual, np.ones(3), form), [root, root, 0], atol=2e-3)


@pytest.mark.parametrize("form", ["dense", "differences"])
def test_a_column_that_has_grown_is_not_mistaken_for_rounding(form):
    """The amplitude falls from 1 to 1e-26 as the exponential beside it rises."""

    def residual(p):
        return np.append(p[0] * np.exp(p[1]) - (1 + T), 1e-3 * (p[1] - 60))

    result = fit(residual, [1, 0], form, options="-tao_max_its 400")
    assert "zero" not in result.message
    assert not result.success or result.x[1] == pytest.approx(60, abs=1e-2)
