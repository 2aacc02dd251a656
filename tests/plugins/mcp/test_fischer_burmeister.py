import decimal
import itertools

import numpy as np
import pytest
from mcp_problems import Planted

from tao_mcp.fischer_burmeister import phi, residual, weights
from taofw.plugin import Box, Space


@pytest.fixture(autouse=True)
def quiet_as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def exact_phi(a, b):
    with decimal.localcontext(prec=1400):
        a, b = map(decimal.Decimal, (a, b))
        return float((a * a + b * b).sqrt() - a - b)


def test_phi_has_full_relative_accuracy_at_all_magnitudes():
    sizes = [1e-300, 3e-160, 1e-20, 0.7, 1.0, 1e20, 2e160, 1e300]
    pairs = np.array(list(itertools.product([0.0, *sizes, *np.negative(sizes)], repeat=2)))
    expected = [exact_phi(a, b) for a, b in pairs]
    np.testing.assert_allclose(phi(*pairs.T), expected, rtol=1e-15, atol=0)
    assert phi(np.array([1.5e308]), np.array([1.5e308])) == pytest.approx(1.5e308 * (2**0.5 - 2))


def test_each_kind_of_bound_follows_its_formula():
    inf, x, F = np.inf, 0.3, -0.8
    box = Box(Space(5), np.array([-1, -inf, -1, -inf, 2]), np.array([inf, 2, 2, inf, 2]))
    upper_part = exact_phi(2 - x, -F)
    expected = [exact_phi(x + 1, F), -upper_part, exact_phi(x + 1, upper_part), -F, 2 - x]
    np.testing.assert_allclose(residual(box, np.full(5, x), np.full(5, F)), expected, rtol=1e-15)


def newton_matrix(problem, box, x):
    jacobian = problem.jacobian(x)
    p, q = weights(box, x, problem.F(x), jacobian.dot)
    return -np.diag(p) - q[:, None] * jacobian


def differenced(problem, box, x, step):
    def Phi(y):
        return residual(box, y, problem.F(y))

    return np.transpose([Phi(x + e) - Phi(x - e) for e in step * np.eye(x.size)]) / (2 * step)


@pytest.mark.parametrize("seed", range(3))
def test_matrix_is_the_derivative_where_there_is_one(seed):
    problem = Planted(seed)
    box, x = Box(Space(20), **problem.bounds), problem.x0
    expected = differenced(problem, box, x, 1e-5)
    np.testing.assert_allclose(newton_matrix(problem, box, x), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_matrix_at_a_kink_is_a_limit_of_derivatives(seed):
    problem = Planted(seed, size=40)
    box, x = Box(Space(40), **problem.bounds), problem.answer
    inwards = (1.0 * (x == problem.lower) - (x == problem.upper)) * (problem.F(x) == 0)
    assert inwards.any()
    nearby = differenced(problem, box, x + 1e-6 * inwards, 1e-9)
    np.testing.assert_allclose(newton_matrix(problem, box, x), nearby, atol=1e-3)
