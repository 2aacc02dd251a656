"""Free boundaries on fine grids, the choice of linear solver, and the end of progress."""

import numpy as np
import pytest
import scipy.sparse
from mcp_problems import METHODS, Planted

import taofw
from taofw import Reason


def string(size, drift=0.0):
    """The grid, and the matrix of -u'' + drift u' with u = 0 at both ends."""
    h = 1 / (size + 1)
    stencil = np.array([-1 - drift * h, 2 + drift * h, -1]) / h**2
    matrix = scipy.sparse.diags_array(list(stencil), offsets=[-1, 0, 1], shape=(size, size))
    return h * np.arange(1, size + 1), matrix.tocsr()


def solve(matrix, load, x0, **arguments):
    return taofw.solve_mcp(lambda x: matrix @ x + load, x0, jac=lambda x: matrix, **arguments)


@pytest.mark.parametrize("size", [200, 20_000])
def test_a_string_on_a_parabola_takes_few_steps_on_any_grid(size):
    t, matrix = string(size)
    obstacle = -0.3 - (t - 0.5) ** 2
    result = solve(matrix, 10.0, np.zeros(size), lower=obstacle)
    # The string leaves the obstacle along its tangent, at a distance `a` from each end.
    a, s = (0.55 / 6) ** 0.5, np.minimum(t, 1 - t)
    exact = obstacle + 6 * np.maximum(a - s, 0) ** 2
    np.testing.assert_allclose(result.x, exact, atol=5 / size**2)
    assert result.nit <= 25


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("drift", [0.0, 30.0])
@pytest.mark.parametrize("shape", ["step", "channel"])
def test_other_obstacles_in_any_units_of_the_rows(method, drift, shape):
    t, matrix = string(3000, drift)
    load, lower, upper = 40 + 0 * t, np.where(abs(t - 0.3) < 0.1, -0.1, -0.4), np.inf + t
    if shape == "channel":
        load, lower, upper = 60 * np.sin(9 * t), -0.05 + 0 * t, 0.03 + 0.1 * (t - 0.7) ** 2
        lower[1500] = upper[1500]
    rows = 10 ** np.random.default_rng(0).uniform(-12, 12, t.size) if drift else np.ones(t.size)
    scaled = scipy.sparse.diags_array(rows) @ matrix
    result = solve(scaled, rows * load, lower, lower=lower, upper=upper, method=method)
    x, cell = result.x, t[0] ** 2
    assert np.abs(x - np.clip(x - cell * (matrix @ x + load), lower, upper)).max() < 1e-3 * cell
    assert result.nit <= 40


def test_a_large_symmetric_jacobian_need_not_be_definite():
    t, matrix = string(1200)
    matrix = matrix - 300 * scipy.sparse.eye_array(t.size)
    result = solve(matrix, -(matrix @ np.sin(3 * t)), np.zeros(t.size))
    assert result.success
    np.testing.assert_allclose(result.x, np.sin(3 * t), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_single_precision_ends_the_solve_promptly(method, seed):
    problem = Planted(seed)
    result = taofw.solve_mcp(
        lambda x: np.float32(problem.F(np.float32(x))),
        problem.x0,
        jac=problem.jacobian,
        method=method,
        tol=1e-13,
        **problem.bounds,
    )
    assert result.reason is Reason.DIVERGED_STALLED
    assert "rounding" in result.message
    assert result.nit < 20
    np.testing.assert_allclose(result.x, problem.answer, atol=1e-5)


@pytest.mark.parametrize("F", [lambda x: x - 3, lambda x: np.maximum(x - 3, 4 * (x - 3))])
def test_a_poor_jacobian_or_a_kink_is_not_taken_for_noise(F):
    result = taofw.solve_mcp(F, [2.0], jac=lambda x: [[5.0]], tol=1e-12)
    assert result.success


@pytest.mark.parametrize("noise", [1e-7, 1e-5])
@pytest.mark.parametrize("seed", range(3))
def test_noise_starts_no_recovery(noise, seed):
    problem, random = Planted(seed), np.random.default_rng(seed)
    result = taofw.solve_mcp(
        lambda x: problem.F(x) + noise * random.normal(size=x.size),
        problem.x0,
        jac=problem.jacobian,
        **problem.bounds,
    )
    assert result.success and result.nit < 20 and "recoveries" not in result.counts
    np.testing.assert_allclose(result.x, problem.answer, atol=30 * noise)


@pytest.mark.parametrize("shift", [1e4, 1e6])
def test_a_trap_far_from_zero_is_not_taken_for_noise(shift):
    result = taofw.solve_mcp(
        lambda x: (x - shift - 1) ** 2 - 1.01,
        [shift],
        jac=lambda x: [2 * (x - shift - 1)],
        lower=shift,
    )
    assert result.success
    np.testing.assert_allclose(result.x - shift, 1 + 1.01**0.5, atol=1e-6)
