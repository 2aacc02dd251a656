import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from derivative_checks import assert_close, assert_derivative, solved

import taofw
from taofw import Application

TIMES = np.linspace(0, 3, 25)
# No decay fits these, so the residuals stay large.
DATA = 2 * np.exp(-0.8 * TIMES) + 0.3 + 0.6 * np.sin(4 * TIMES + 1)
SHIFT = np.cos(np.arange(25.0))


def decay(t, form="dense", unit=1.0, **fields):
    def residual(x, out):
        x = x / unit
        return x[0] * np.exp(-x[1] * TIMES) + x[2] - DATA + t * SHIFT

    def jacobian(x, out):
        x = x / unit
        fall = np.exp(-x[1] * TIMES)
        J = np.column_stack([fall, -x[0] * TIMES * fall, np.ones(25)]) / unit
        wrap = {"sparse": scipy.sparse.csr_array, "products": scipy.sparse.linalg.aslinearoperator}
        return wrap.get(form, np.array)(J)

    routine = None if form == "differences" else jacobian
    return Application(
        np.ones(3) * unit, residual=residual, jacobian=routine, finite_differences=True, **fields
    )


@pytest.mark.parametrize(
    ("form", "method"),
    [
        *((form, None) for form in ("dense", "sparse", "products", "differences")),
        ("differences", "dfls"),
        ("dense", "tron"),
    ],
)
def test_a_large_residual_takes_the_whole_hessian(form, method):
    sensitivity = assert_derivative(
        lambda t: decay(t, form), {"residual": SHIFT}, method, 1e-4, reference=decay
    )
    gauss_newton = np.linalg.lstsq(decay(0.0).jacobian(sensitivity.x, None), -SHIFT)[0]
    assert np.abs(gauss_newton / sensitivity.forward(residual=SHIFT) - 1).max() > 0.05


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_and_a_bound(loss):
    def pose(t):
        return decay(t, loss=loss, f_scale=0.5, upper=[np.inf, np.inf, 0.1 + t])

    sensitivity = assert_derivative(pose, {"residual": SHIFT, "upper": 1.0}, share=1e-4)
    assert sensitivity.forward(upper=1.0)[2] == 1


@pytest.mark.parametrize("form", ["dense", "differences"])
def test_units_do_not_matter(form):
    unit, truth = np.array([1e9, 1e-9, 1e-3]), solved(decay(0.0)).sensitivity()
    change = solved(decay(0.0, form, unit)).sensitivity().forward(residual=SHIFT)
    assert_close(change / unit, truth.forward(residual=SHIFT), 1e-5)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_an_ill_conditioned_fit(has_jacobian):
    """Three decays that fit exactly, so that the pseudo-inverse of J is the derivative."""
    times, answer = np.linspace(0, 1.15, 24), np.array([0.1, 0.9, 1.6, 1.0, 3.0, 5.0])

    def model(x):
        return np.exp(-np.outer(times, x[3:])) @ x[:3]

    def jacobian(x, out=None):
        falls = np.exp(-np.outer(times, x[3:]))
        return np.hstack([falls, -times[:, None] * falls * x[:3]])

    app = Application(1.01 * answer, residual=lambda x, out: model(x) - model(answer))
    app.jacobian, app.finite_differences = jacobian if has_jacobian else None, True
    truth = np.linalg.lstsq(jacobian(answer), -SHIFT[:24])[0]
    assert_close(solved(app).sensitivity().forward(residual=SHIFT[:24]), truth, 3e-6)


def test_many_variables():
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(599, 600))
    data, shift = 1.5 + np.sin(np.arange(600.0)), np.cos(np.arange(1199.0))

    def pose(t):
        return Application(
            np.zeros(600),
            residual=lambda x, out: np.r_[np.exp(x) - data, 2 * steps @ x] + t * shift,
            jacobian=lambda x, out: scipy.sparse.vstack(
                [scipy.sparse.diags_array(np.exp(x)), 2 * steps]
            ),
        )

    assert_derivative(pose, {"residual": shift}, share=1e-4)


@pytest.mark.parametrize("has_jacobian", [True, False])
def test_parameters_that_the_data_cannot_tell_apart(has_jacobian):
    app = Application([1.0, 2.0], residual=lambda x, out: x[0] * x[1] * TIMES - DATA)
    app.jacobian = (lambda x, out: np.outer(TIMES, x[::-1])) if has_jacobian else None
    app.finite_differences = True
    with pytest.raises(taofw.SensitivityError, match="singular"):
        solved(app).sensitivity()


def test_a_residual_on_the_kink_of_its_loss():
    app = Application([0.3], residual=lambda x, out: x - [-1, 0, 1], loss="huber")
    app.jacobian = lambda x, out: np.ones((3, 1))
    with pytest.raises(taofw.SensitivityError, match="kink"):
        solved(app).sensitivity()
