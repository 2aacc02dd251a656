"""The steps, radii and perturbations of tao_nls and tao_ntr, recomputed from the manual."""

import numpy as np
import pytest

import taofw

A = np.array([[4.0, 1, 0], [1, 30, 2], [0, 2, 0.5]])
X0 = np.array([3.0, -1, 2])


def statuses(method, options, fun, x0, jac, hess, its):
    seen = []
    options = options.replace("@", f"-tao_{method}_") + f" -tao_max_its {its}"
    taofw.minimize(
        fun, x0, jac=jac, hess=hess, method=method, tol=0, options=options, callback=seen.append
    )
    return seen


def quadratic(method, options, its=1, model=A):
    functions = lambda x: 0.5 * x @ A @ x, X0, lambda x: A @ x, lambda x: model
    return statuses(method, options, *functions, its)


def unit_steps(curvatures, slope, options):
    """The perturbations on a linear function with pretended curvatures, from the steps taken."""
    remaining = iter(curvatures)
    functions = lambda x: -slope * x[0], [0.0], lambda x: [-slope], lambda x: [[next(remaining)]]
    seen = statuses("nls", f"-tao_ls_type unit {options}", *functions, len(curvatures))
    return slope / np.diff([status.x[0] for status in seen]) - curvatures


BAD = -1e9


@pytest.mark.parametrize(
    ("curvatures", "gnorm", "options", "expected"),
    [
        ([1], 1, "", 0),
        ([1], 1, "@sval 3", 3),
        ([BAD, 1], 5, "", 0.5),
        ([BAD, 1], 5, "@imfac 0.3", 1.5),
        ([BAD, 1], 1e-5, "", 1e-4),
        ([BAD, 1], 1e-5, "@imin 0.2", 0.2),
        ([BAD, 1], 1e5, "", 100),
        ([BAD, 1], 1e5, "@imax 7", 7),
        ([BAD, 1], 5, "@sval 2", 20),
        ([BAD, 1], 5, "@sval 2 @pgfac 3", 6),
        ([BAD, 1], 500, "@sval 2", 50),
        ([BAD, 1], 500, "@sval 2 @pmgfac 0.15", 75),
        ([BAD, 1], 5, "@sval 20", 100),
        ([BAD, 1], 5, "@sval 20 @pmax 150", 150),
        ([1, 1], 50, "@sval 2", 0.8),
        ([1, 1], 50, "@sval 2 @psfac 0.1", 0.2),
        ([1, 1], 5, "@sval 2", 0.5),
        ([1, 1], 5, "@sval 2 @pmsfac 0.02", 0.1),
        ([1, 1], 5, "@sval 2 @pmin 0.6", 0),
        ([1e-12, 1e-12], 1e-9, "@sval 3e-12", 1.2e-12),
        ([1e-12, 1e-12], 1e-9, "@sval 2e-12", 0),
        ([-70, 1], 5, "@ksp_type stcg @init_type constant", 0.5),
        ([-70, 1], 5, "@ksp_type gltr @init_type constant", 70),
    ],
)
def test_the_perturbation(curvatures, gnorm, options, expected):
    found = unit_steps(curvatures, gnorm, options)[-1]
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9 * curvatures[-1])


def test_nls_takes_the_perturbed_newton_step():
    step = quadratic("nls", "@sval 0.25")[1].x - X0
    np.testing.assert_allclose(step, -np.linalg.solve(A + 0.25 * np.eye(3), A @ X0))


@pytest.mark.parametrize(
    ("method", "options", "diagonal"),
    [
        ("ntr", "@pc_type none", 1.0),
        ("ntr", "@pc_type ahess", np.diag(A)),
        ("ntr", "@bfgs_scale_type ahess", np.diag(A)),
        ("ntr", "@bfgs_scale_type bfgs", 1.0),
        ("nls", "@sval 2 @pc_type ahess", np.diag(A)),
        ("nls", "@sval 2 @bfgs_scale_type ahess", np.diag(A)),
        ("nls", "@sval 2 @bfgs_scale_type phess", np.diag(A) + 2),
    ],
)
def test_a_short_step_follows_the_preconditioned_gradient(method, options, diagonal):
    options += " @ksp_type stcg @init_type constant -tao_trust0 0.01"
    options += " -tao_ls_type unit" * (method == "nls")
    direction = -A @ X0 / diagonal
    step = quadratic(method, options)[1].x - X0
    np.testing.assert_allclose(step, 0.01 * direction / np.linalg.norm(direction))


def test_the_bfgs_preconditioner_is_the_update_of_the_diagonal():
    x0, x1, x2 = (s.x for s in quadratic("ntr", "@init_type constant -tao_trust0 0.01", its=2))
    s, y = x1 - x0, A @ (x1 - x0)
    V = np.eye(3) - np.outer(y, s) / (s @ y)
    direction = -(V.T @ (V / np.diag(A)[:, None]) + np.outer(s, s) / (s @ y)) @ A @ x1
    np.testing.assert_allclose(x2 - x1, 0.04 * direction / np.linalg.norm(direction))


@pytest.mark.parametrize(("method", "growth"), [("nls", 2), ("ntr", 4)])
def test_the_direction_start_is_the_length_of_newtons_step(method, growth):
    first = quadratic(method, "@ksp_type stcg @init_type direction")[1]
    np.testing.assert_allclose(first.x, 0, atol=1e-12)
    assert first.radius == pytest.approx(growth * np.linalg.norm(X0))


@pytest.mark.parametrize("method", ["nls", "ntr"])
def test_the_interpolation_start_grows_by_gamma4_and_moves_to_the_best_probe(method):
    first = quadratic(method, "@ksp_type stcg -tao_trust0 1e-4")[1]
    gradient = A @ X0
    probes = [X0 - 1e-4 * 5**k * gradient / np.linalg.norm(gradient) for k in range(5)]
    np.testing.assert_allclose(first.x, min(probes, key=lambda x: x @ A @ x))
    assert first.radius == pytest.approx(1e-4 * 5**5)


def parabola(method, options, curvature):
    """One iteration on x²/2 from 1, with a Hessian that claims `curvature`."""
    options += " @ksp_type stcg @init_type constant -tao_trust0 2"
    functions = lambda x: 0.5 * x[0] ** 2, [1.0], lambda x: x, lambda x: [[curvature]]
    return statuses(method, options, *functions, 1)[1]


@pytest.mark.parametrize("method", ["nls", "ntr"])
@pytest.mark.parametrize(
    ("length", "radius"), [(1.8, 0.9), (1.6, 2), (1.2, 2.4), (0.8, 3.2), (0.2, 2)]
)
def test_the_reduction_update(method, length, radius):
    # A Newton step of this length has the ratio 2 - length.
    assert parabola(method, "@update_type reduction", 1 / length).radius == pytest.approx(radius)


def test_the_reduction_is_that_of_the_full_step_and_ntr_rejects_it():
    searched = parabola("nls", "@update_type reduction", 0.1)
    assert (searched.x[0], searched.radius) == pytest.approx((0, 0.25 * 2), abs=1e-3)
    retried = parabola("ntr", "", 0.1)
    assert (retried.x[0], retried.nfev) == (0.5, 3)


@pytest.mark.parametrize(
    ("step", "radius"), [(0.2, 0.3), (0.25, 0.6), (0.5, 2), (1, 2.4), (1.25, 4.8)]
)
def test_the_step_update(step, radius):
    found = parabola("nls", f"-tao_ls_type armijo -tao_armijo_alpha {step}", 1 / 1.2)
    assert (found.step_length, found.radius) == pytest.approx((step, radius))


@pytest.mark.parametrize("method", ["nls", "ntr"])
def test_the_interpolation_update(method):
    length, theta = 1.12, 0.05
    predicted, actual, s = length / 2, length - length**2 / 2, theta * length
    factor = s / (s + (1 - theta) * predicted - actual)
    found = parabola(method, "@update_type interpolation", 1 / length)
    assert 0.5 < factor < 1 and found.radius == pytest.approx(factor * length)


@pytest.mark.parametrize("size", [200, 201])
def test_ntr_shortens_a_rejected_step_of_a_large_system_and_solves_a_small_one_again(size):
    curvatures, trials = np.geomspace(0.01, 0.1, size), []

    def fun(x):
        trials.append(x - 1)
        return 0.5 * x @ x

    options = "@pc_type none @init_type direction"
    statuses("ntr", options, fun, np.ones(size), lambda x: x, lambda x: np.diag(curvatures), 1)
    rejected, second, third = (step / np.linalg.norm(step) for step in trials[1:4])
    assert np.linalg.norm(trials[2]) == pytest.approx(0.25 * np.linalg.norm(trials[1]))
    assert np.allclose(second, rejected) == (size > 200)
    assert not np.allclose(third, rejected)
