"""The default test is cheap, and asking for fewer digits makes a solve cheaper."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import taofw


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def rotated_bowl(random, best):
    """Convex and not quadratic, with the condition number 10 at the answer."""
    Q = np.linalg.qr(random.normal(size=(len(best), len(best))))[0]
    curvatures = np.logspace(0, 1, len(best))

    def fun(x):
        t = (x - best) @ Q
        return curvatures @ (t**2 / 2 + t**4 / 40), Q @ (curvatures * (t + t**3 / 10))

    return fun


def calibration(random, best, scatter=0.0):
    """The misfit of a saturating model to three measurements for each parameter."""
    design = random.normal(size=(3 * len(best), len(best))) / (3 * np.sqrt(len(best)))
    data = np.tanh(design @ best)
    # Errors that are orthogonal to the Jacobian's columns leave the answer where it is.
    Q = np.linalg.qr((1 - data**2)[:, None] * design)[0]
    errors = scatter * random.normal(size=len(data))
    data += errors - Q @ (errors @ Q)

    def fun(x):
        model = np.tanh(design @ x)
        return np.sum((model - data) ** 2) / 2, ((model - data) * (1 - model**2)) @ design

    return fun


def calibration_with_scatter(random, best):
    return calibration(random, best, scatter=0.02)


@pytest.mark.parametrize("bounded", [False, True], ids=["free", "bounded"])
@pytest.mark.parametrize("n", [5, 60, 300])
@pytest.mark.parametrize("model", [rotated_bowl, calibration, calibration_with_scatter])
def test_the_test_adds_at_most_a_quarter_and_five(model, n, bounded):
    random = np.random.default_rng(n)
    best = random.uniform(1, 2, n)
    smooth = model(random, best)
    duals = np.where(bounded & (np.arange(n) % 4 == 0), 0.1, 0)
    bounds = {"lower": np.where(duals > 0, best, -5), "upper": 5} if bounded else {}

    def fun(x):
        f, g = smooth(x)
        return f + duals @ (x - best), g + duals

    def true_error(x):
        return np.abs(x - best).max() / best.max()

    tested = Counted(fun)
    result = taofw.minimize(tested, np.full(n, 2.5), jac=True, **bounds)
    assert result.success and true_error(result.x) <= 1e-6
    assert result.nfev == tested.calls

    bare, progress = Counted(fun), []

    def stop_when_as_accurate(status):
        progress.append((true_error(status.x), bare.calls))
        if true_error(status.x) <= true_error(result.x):
            raise StopIteration

    # A tolerance replaces the default test, and this one is out of reach.
    arguments = {"method": result.method, "tol": 1e-300, "callback": stop_when_as_accurate}
    taofw.minimize(bare, np.full(n, 2.5), jac=True, **arguments, **bounds)
    _, needed = min(progress)
    assert tested.calls <= 1.25 * needed + 5


N = 40
BEST = 1 + np.arange(N) % 8 / 8


def minimize(x_unit, f_unit, options):
    smooth = rotated_bowl(np.random.default_rng(0), BEST)

    def fun(x):
        f, g = smooth(x / x_unit)
        return f_unit * f, f_unit * g / x_unit

    counted = Counted(fun)
    return taofw.minimize(counted, 3 * x_unit, jac=True, options=options), counted.calls


def solve_qp(x_unit, f_unit, options):
    """The evaluations of a quadratic are the products with its matrix."""
    A = 2.5 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
    counted = Counted(lambda x: f_unit * (A @ (np.ravel(x) / x_unit)) / x_unit)
    operator = LinearOperator((N, N), counted, counted, dtype=float)
    return taofw.solve_qp(operator, -f_unit * (A @ BEST) / x_unit, options=options), counted.calls


def least_squares(x_unit, f_unit, options):
    """The residuals do not vanish, so Gauss-Newton steps converge only linearly."""

    def residuals(x):
        d = x / x_unit - BEST
        return f_unit * np.r_[d + 1, 0.25 * d**2 + d - 1]

    counted = Counted(residuals)
    return taofw.least_squares(counted, 3 * x_unit, options=options), counted.calls


def solve_mcp(x_unit, f_unit, options):
    counted = Counted(lambda x: f_unit * np.expm1(2 * (x / x_unit - BEST)))
    return taofw.solve_mcp(counted, 3 * x_unit, lower=0, options=options), counted.calls


UNITS = {
    "natural": (np.ones(N), 1.0),
    "small-x": (np.full(N, 1e-9), 1.0),
    "large-x-small-f": (np.full(N, 1e9), 1e-12),
    "large-f": (np.ones(N), 1e12),
    "mixed": (np.logspace(-4, 4, N), 1e-5),
}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("solve", [minimize, solve_qp, least_squares, solve_mcp])
def test_three_digits_cost_less(solve, units):
    x_unit, f_unit = UNITS[units]
    full, full_cost = solve(x_unit, f_unit, None)
    rough, rough_cost = solve(x_unit, f_unit, "-tao_accuracy 1e-3")
    assert full.success and np.abs(full.x / x_unit - BEST).max() <= 1e-6 * BEST.max()
    assert rough.success and np.abs(rough.x / x_unit - BEST).max() <= 1e-3 * BEST.max()
    assert rough_cost < full_cost
