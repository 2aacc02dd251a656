"""The minimal surface, the plate and combustion, against differences and known answers."""

import numpy as np
import pytest
import scipy.sparse.linalg

import taofw
from taofw import problems


def values(application, x):
    gradient = np.empty_like(x)
    return application.objective_and_gradient(x, gradient), gradient


def newton(application):
    x = application.x0.copy()
    for _ in range(8):
        x -= scipy.sparse.linalg.spsolve(application.hessian(x, None), values(application, x)[1])
    assert np.linalg.norm(values(application, x)[1]) < 1e-12
    return x


@pytest.mark.parametrize("name", ["minimal_surface", "plate", "combustion"])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_derivatives_are_exact(name, size):
    application = getattr(problems, name)(size)
    x = application.x0 + 0.2 * np.random.default_rng(size).standard_normal(size * size)
    fun, gradient = values(application, x)
    pairs = [
        (values(application, x + e), values(application, x - e)) for e in 1e-6 * np.eye(x.size)
    ]
    np.testing.assert_allclose(gradient, [(a[0] - b[0]) / 2e-6 for a, b in pairs], atol=1e-8)
    hessian = application.hessian(x, None)
    np.testing.assert_allclose(
        hessian.toarray(), [(a[1] - b[1]) / 2e-6 for a, b in pairs], atol=1e-8
    )
    assert hessian.has_canonical_format and application.grid == (size, size)
    assert application.objective is None or application.objective(x) == fun


def test_the_minimal_surface_converges_to_ennepers():
    def error(size):
        x = newton(problems.minimal_surface(size)).reshape(size, size)
        # Along y = 0 the surface is (u - u³/3, u²); this row's point lies at x = 1/4.
        u = min(np.roots([-1 / 3, 0, 1, -0.25]), key=abs)
        return abs(x[size // 2, 3 * (size + 1) // 4 - 1] - u * u)

    assert error(31) < error(15) / 3 < 1e-4


def test_combustion_reaches_the_bratu_solution():
    # The peak of the lower branch for λ = 6 on the unit square is 0.7971.
    assert newton(problems.combustion(63, reaction=6.0)).max() == pytest.approx(0.7971, abs=2e-4)


def test_the_plate_lifts_the_middle_of_the_start():
    application = problems.plate(7, height=0.3, width=0.25)
    expected = np.full((7, 7), -np.inf)
    expected[2:5, 2:5] = 0.3
    np.testing.assert_array_equal(application.lower.reshape(7, 7), expected)
    assert np.all(application.x0 >= application.lower)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("minimal_surface", {"size": 0}), ("plate", {"width": 2}), ("combustion", {"reaction": 7})],
)
def test_bad_parameters_are_named(name, arguments):
    with pytest.raises(taofw.InputError, match=next(iter(arguments))):
        getattr(problems, name)(**arguments)
