"""tao_nm: its moves, and successes that the true gradient confirms."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import taofw


def points_of(function, x0, options):
    points = []

    def record(x):
        points.append(x.tolist())
        return function(x)

    # With a gradient given, no difference quotient comes between the method's own points.
    taofw.minimize(record, x0, jac=np.ones_like, method="nm", options=options)
    return points


@pytest.mark.parametrize("spelling", ["lamda", "lambda"])
def test_the_first_simplex(spelling):
    points = points_of(rosen, [1.0, 2.0], f"-tao_nm_{spelling} 0.25 -tao_max_its 1")
    assert points == [[1, 2], [1.25, 2], [1, 2.25]]


@pytest.mark.parametrize("mu", [1.0, 0.5])
@pytest.mark.parametrize(
    ("reflected", "second", "coefficients"),
    [(-1, -2, [1, 2]), (0.5, None, [1]), (1.5, 1.2, [1, 0.5]), (3, 1.2, [1, -0.5])],
    ids=["expand", "reflect", "contract outside", "contract inside"],
)
def test_the_moves_of_the_manual(mu, reflected, second, coefficients):
    values = iter([0, 1, 2, reflected, second])
    points = points_of(lambda x: next(values), [0.0, 0.0], f"-tao_nm_mu {mu} -tao_max_its 2")
    assert points[3:] == [[(1 + c * mu) / 2, -c * mu] for c in coefficients]


def test_a_failed_contraction_shrinks_the_simplex():
    values = iter([0, 1, 2, 3, 3, 1, 1])
    assert points_of(lambda x: next(values), [0.0, 0.0], "-tao_max_its 2")[5:] == [
        [0.5, 0],
        [0, 0.5],
    ]


@pytest.mark.parametrize(("tau", "theta", "phi"), [(2, 6, 60), (3, 6, 400)])
def test_mckinnons_collapse_is_escaped(tau, theta, phi):
    """The change of variables makes the first simplex his, which contracts onto the origin."""
    edges = np.array([[1, (1 + 33**0.5) / 8], [1, (1 - 33**0.5) / 8]])

    def function(z):
        x, y = edges @ z
        return theta * (phi if x <= 0 else 1) * abs(x) ** tau + y + y * y

    result = taofw.minimize(function, [0.0, 0.0], method="nm")
    assert not result.history.fun[:20].any()
    assert result.success and result.fun == pytest.approx(-0.25, abs=1e-12)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-7])
@pytest.mark.parametrize("offset", [0.0, 10.0])
@pytest.mark.parametrize("size", [2, 4])
def test_tol_bounds_the_true_gradient(size, offset, tol):
    x0 = np.tile([-1.2, 1.0], size // 2)
    result = taofw.minimize(lambda x: rosen(x) + offset, x0, method="nm", tol=tol)
    # Central differences are off by about 2e-8 here.
    assert result.success and np.linalg.norm(rosen_der(result.x)) <= tol + 5e-8


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
def test_the_default_test_holds_at_any_scale(scale, offset):
    result = taofw.minimize(lambda x: scale * rosen(x) + offset, [-1.2, 1.0], method="nm")
    assert result.success and result.x == pytest.approx(1.0, abs=1e-4)


def test_a_start_next_to_the_minimum_in_many_variables():
    weights = np.arange(1.0, 16)
    result = taofw.minimize(
        lambda x: weights @ (x - 1) ** 2, np.full(15, 1 + 1e-5), method="nm", tol=1e-6
    )
    assert result.success and np.linalg.norm(2 * weights * (result.x - 1)) <= 1.01e-6


def test_a_kink_is_found_but_is_no_success():
    result = taofw.minimize(lambda x: 1 + np.maximum(3 * x, -x).sum(), [1.3, -0.4], method="nm")
    assert result.reason is taofw.Reason.DIVERGED_STALLED and result.x == pytest.approx(0, abs=1e-9)


def test_too_many_variables_are_refused_with_the_alternative():
    with pytest.raises(taofw.InputError, match=r"at most 200 .* tao_lmvm"):
        taofw.minimize(np.sum, np.zeros(201), method="nm")


def test_a_first_simplex_that_reaches_out_of_the_domain_of_f():
    def barrier(x):
        return -np.log(1e-6 - x * x).sum() if np.abs(x).max() < 1e-3 else np.nan

    result = taofw.minimize(barrier, [9e-4, 5e-4, -3e-4], method="nm")
    assert result.success and result.x == pytest.approx(0, abs=1e-8)
