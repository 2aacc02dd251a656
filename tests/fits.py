"""Fits with known answers, and SciPy's careful solution of others."""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import taofw

T = np.linspace(0, 5, 50)
ERRORS = np.random.default_rng(0).normal(size=50)
DECAY = np.array([3.0, 0.5])
FORMS = ("dense", "matrix-free", "differences", "dfls")


def exact_jacobian(function):
    """By complex steps."""
    return lambda x: (
        np.column_stack([function(x + 1e-100j * v).imag for v in np.eye(len(x))]) * 1e100
    )


def planted(model, answer, errors):
    """Residuals whose least squares are exactly at `answer`: the errors are made orthogonal."""
    jacobian = exact_jacobian(model)(np.array(answer, dtype=float))
    data = model(np.array(answer)) + errors - jacobian @ np.linalg.lstsq(jacobian, errors)[0]
    return lambda p: model(p) - data


decay = planted(lambda p: p[0] * np.exp(-p[1] * T), DECAY, 0.01 * ERRORS)


def fit(function, x0, form="dense", jacobian=None, **keywords):
    jacobian = jacobian or exact_jacobian(function)
    chosen = {
        "dense": {"jac": jacobian},
        "sparse": {"jac": lambda x: scipy.sparse.csr_array(jacobian(x))},
        "matrix-free": {"jac": lambda x: aslinearoperator(jacobian(x))},
        "differences": {},
        "dfls": {"method": "tao_dfls"},
    }[form]
    with np.errstate(all="ignore"):
        return taofw.least_squares(function, x0, **chosen, **keywords)


def require(result, answer, rtol=1e-7, atol=0.0):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, answer, rtol=rtol, atol=atol)


def careful(function, x0, **keywords):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    jacobian = exact_jacobian(function)
    return scipy.optimize.least_squares(function, x0, jacobian, x_scale="jac", **tight, **keywords)
