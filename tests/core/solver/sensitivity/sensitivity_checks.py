"""Run under mpiexec by test_sensitivity_on_ranks.py. The truth is the same problem in NumPy."""

import numpy as np
import scipy.sparse
from derivative_checks import assert_close, solved
from petsc_data import Spread, run_checks
from scipy.optimize import LinearConstraint

import taofw
from taofw import Application, problems


def compare(spread, app, serial, name, method=None, **others):
    """`others` are changes that are whole on every rank."""
    draw = np.random.default_rng(0)
    push, lower, weights = draw.normal(size=(3, spread.space.size))
    found, truth = solved(app, method).sensitivity(), solved(serial).sensitivity()
    change = found.forward(**{name: spread.vec(push)}, lower=spread.vec(lower), **others)
    assert_close(spread.whole(change), truth.forward(**{name: push}, lower=lower, **others), 1e-6)
    adjoint, expected = found.adjoint(spread.vec(weights)), truth.adjoint(weights)
    for key in (name, "lower"):
        assert_close(spread.whole(adjoint[key]), expected[key], 1e-6)
    for key in others:
        assert_close(adjoint[key][0], expected[key][0], 1e-6)


def check_quadratic_programs():
    serial, spread = problems.bearing(15), Spread(225)
    for method, kind in (("multilevel", "aij"), ("gpcg", "shell")):
        compare(spread, spread.quadratic(serial, kind), serial, "gradient", method)


def check_complementarity():
    spread, load = Spread(30), np.cos(np.arange(30.0))
    A = scipy.sparse.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(30, 30))
    serial = Application(np.ones(30), function=lambda x, out: A @ x + x**3 - load, lower=0.0)
    serial.jacobian = lambda x, out: A + scipy.sparse.diags_array(3 * x**2)
    app = Application(spread.vec(serial.x0), lower=0.0, finite_differences=True)
    app.function = lambda x, out: spread.vec(serial.function(spread.whole(x), None))
    compare(spread, app, serial, "function")
    app.jacobian = lambda x, out: spread.mat(serial.jacobian(spread.whole(x), None))
    compare(spread, app, serial, "function")


def check_least_squares():
    spread, data = Spread(9), 2 * np.cos(np.arange(9.0))
    serial = Application(np.ones(9), lower=0.1, finite_differences=True)
    serial.residual = lambda x, out: np.exp(x) + 0.3 * np.roll(x, 1) - 1.5 - data
    app = Application(spread.vec(serial.x0), lower=0.1, finite_differences=True)
    app.residual = lambda x, out: spread.vec(serial.residual(spread.whole(x), None))
    compare(spread, app, serial, "residual")


def check_constraints():
    serial, spread = problems.bearing(6), Spread(36)
    rows = np.random.default_rng(1).uniform(size=(4, 36))
    app = spread.quadratic(serial)
    serial.constraints = app.constraints = LinearConstraint(rows, ub=[0.3, 0.35, 9, 0.3])
    compare(spread, app, serial, "gradient", constraints=[np.arange(4.0)])


def check_a_refusal_reaches_every_rank():
    spread = Spread(4)
    app = Application(matrix=spread.mat(np.eye(4)), linear_term=spread.vec([1, -1, 1, 0]), lower=0)
    with np.testing.assert_raises_regex(taofw.SensitivityError, "variable 3 is weakly"):
        solved(app).sensitivity()


run_checks(globals())
