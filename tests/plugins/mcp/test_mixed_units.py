"""Variables in very different units, from a start at zero, which gives no hint of them."""

import numpy as np
import pytest
import scipy.sparse as sp
from mcp_problems import METHODS, Planted

import taofw

pytestmark = pytest.mark.parametrize("method", METHODS)


def friction(cells, mu):
    """Displacements, contact forces and slips of a lattice of unit springs on a curved floor."""
    n, rng = 4 * cells, np.random.default_rng(cells)
    chains = [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k)) for k in (n, cells)]
    K, eye = sp.kron([[2, 0.5], [0.5, 2]], sp.kronsum(*chains)), sp.eye_array(n)
    T, N = (sp.eye_array(n, 2 * n * cells, k=k) for k in (0, n * cells))
    M = sp.block_array(
        [
            [K, -N.T, -T.T, T.T, None],
            [N, None, None, None, None],
            [T, None, None, None, eye],
            [-T, None, None, None, eye],
            [None, mu * eye, -eye, -eye, None],
        ]
    )
    load = np.zeros((2, cells, n))
    load[:, -1] = rng.uniform(-1, 1, n), rng.uniform(2, 4, n)
    q = np.r_[load.ravel(), 2 * np.linspace(-1, 1, n) ** 2, np.zeros(3 * n)]
    return M.tocsr(), q, [K.shape[0], 3 * n, n]


@pytest.mark.parametrize("modulus", [1e-6, 1e6, 2.1e11])
@pytest.mark.parametrize(("cells", "mu"), [(3, 1.0), (4, 0.3), (6, 0.1)])
def test_forces_beside_displacements(method, cells, mu, modulus):
    M, q, blocks = friction(cells, mu)
    units, rows = (1e-3 * np.repeat(modulus ** np.array(p), blocks) for p in ([0, 1, 0], [1, 0, 1]))
    J, lower = (
        sp.diags_array(rows) @ M @ sp.diags_array(1 / units),
        np.repeat([-np.inf, 0, 0], blocks),
    )
    result = taofw.solve_mcp(
        lambda x: J @ x + rows * q, 0 * q, jac=lambda x: J, lower=lower, method=method
    )
    assert result.success and result.nit <= 30, result
    z = result.x / units
    assert abs(np.minimum(z - lower, M @ z + q)).max() < 1e-6


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize("seed", range(3))
def test_a_dense_nonlinear_problem(method, size, seed):
    problem = Planted(seed, size)
    units, rows = 10 ** np.random.default_rng(seed).uniform(-12, 12, (2, size))
    result = taofw.solve_mcp(
        lambda x: rows * problem.F(x / units),
        np.zeros(size),
        jac=lambda x: rows[:, None] * problem.jacobian(x / units) / units,
        lower=units * problem.lower,
        upper=units * problem.upper,
        method=method,
    )
    assert result.success and result.nit <= 30, result
    np.testing.assert_allclose(result.x / units, problem.answer, atol=1e-6)
