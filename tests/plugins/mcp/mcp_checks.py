"""Run under mpiexec by test_mcp_on_ranks.py."""

import numpy as np
from mcp_problems import Planted
from petsc_data import WORLD, Spread

import taofw
from taofw import problems


def solve(F, jacobian, x0, lower, upper, kind="aij", **keywords):
    """The whole answer of a problem whose functions take whole vectors, and the result."""
    spread = Spread(len(x0))
    result = taofw.solve_mcp(
        lambda x: spread.vec(F(spread.whole(x))),
        spread.vec(x0),
        jac=lambda x: spread.mat(jacobian(spread.whole(x)), kind),
        lower=spread.vec(lower),
        upper=spread.vec(upper),
        **keywords,
    )
    return spread.whole(result.x), result


def planted(method, kind, options):
    problem, rows = Planted(3), np.logspace(-8, 8, 20)
    x, result = solve(
        lambda x: rows * problem.F(x),
        lambda x: rows[:, None] * problem.jacobian(x),
        problem.x0,
        **problem.bounds,
        kind=kind,
        method=method,
        options=options,
    )
    assert result.success, result.message
    np.testing.assert_allclose(x, problem.answer, atol=1e-7)


def odd_units():
    problem, units = Planted(1), np.logspace(-12, 12, 20)
    x, result = solve(
        lambda x: problem.F(x / units),
        lambda x: problem.jacobian(x / units) / units,
        np.zeros(20),
        units * problem.lower,
        units * problem.upper,
    )
    assert result.success and result.nit < 30, result
    np.testing.assert_allclose(x / units, problem.answer, atol=1e-6)


def recovery(method):
    x, result = solve(
        lambda x: (x - 1) ** 2 - 1.01,
        lambda x: np.diag(2 * (x - 1)),
        [3.0, 0.0, 4.0],
        np.zeros(3),
        np.full(3, np.inf),
        method=method,
    )
    assert result.counts["recoveries"] > 0
    np.testing.assert_allclose(x, 1 + 1.01**0.5)


def central_path(method):
    app, upper = problems.obstacle_mcp(400, 1), np.full(400, np.inf)
    routines = (lambda x: app.function(x, None), lambda x: app.jacobian(x, None))
    x, result = solve(*routines, app.x0, app.lower, upper, method=method)
    assert result.nit < 40
    np.testing.assert_allclose(x, taofw.Solver(method).solve(app).x, atol=1e-8)


planted("tao_ssils", "aij", "")
planted("tao_ssfls", "shell", "")
planted("tao_ssfls", "aij", "-tao_ksp_type lu -tao_subset_type redistribute")
odd_units()
recovery("tao_ssfls")
central_path("tao_ssils")
WORLD.barrier()
print("checked")
