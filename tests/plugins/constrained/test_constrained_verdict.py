"""Success means solved: in any units, at the functions' precision, and never otherwise."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der

import taofw
from tao_constrained.problems import hs71
from taofw import Reason

ON_CIRCLE = np.array([0.7864151542, 0.6176983125])
HS71 = np.array([1.0, 4.74299963, 3.82114998, 1.37940829])


def on_circle(fun=rosen, jac=rosen_der, row=lambda x: x @ x - 1, normal=lambda x: 2 * x, **others):
    circle = {"type": "eq", "fun": row, "jac": normal}
    return taofw.minimize(fun, [0.1, 0.1], jac=jac, constraints=circle, **others)


@pytest.mark.parametrize("seed", range(12))
def test_hs71_in_random_units_and_origins(seed):
    random, app, order = np.random.default_rng(seed), hs71(), seed % 3
    unit, rows, scale = (10 ** random.uniform(-12, 12, size) for size in (4, 2, None))
    origin, offset = 1e3 * (seed % 2) * random.normal(size=4), 1e3 * (seed % 4 == 3)

    def plain(x):
        return x / unit - origin

    def gradient(x):
        app.gradient(plain(x), out := np.empty(4))
        return scale * out / unit

    def constraint(form, k):
        derivatives = (
            lambda x: k * form.jacobian(plain(x)) / unit,
            lambda x, y: k * form.hessian(plain(x), y) / np.outer(unit, unit),
        )
        limits = k * form.lower, k * form.upper
        return NonlinearConstraint(
            lambda x: k * form.function(plain(x)), *limits, *derivatives[:order]
        )

    def hessian(x):
        return scale * app.hessian(plain(x), None) / np.outer(unit, unit)

    result = taofw.minimize(
        lambda x: scale * (app.objective(plain(x)) + offset),
        (app.x0 + origin) * unit,
        lower=(1 + origin) * unit,
        upper=(5 + origin) * unit,
        constraints=list(map(constraint, app.constraints, rows)),
        **dict([("jac", gradient), ("hess", hessian)][:order]),
    )
    assert result.success, result.message
    assert plain(result.x) == pytest.approx(HS71, abs=1e-5)


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("single", ["fun", "row", "fun row"])
def test_single_precision(single, derivatives):
    given = {"fun": rosen, "jac": rosen_der, "row": lambda x: x @ x - 1, "normal": lambda x: 2 * x}
    for name in single.split():
        for key in (name, {"fun": "jac", "row": "normal"}[name]):
            given[key] = lambda x, exact=given[key]: exact(x.astype(np.float32))
    result = on_circle(**given | ({} if derivatives else {"jac": None, "normal": None}))
    assert result.success, result.message
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-5 if derivatives else 1e-3)
    assert result.nit < 50


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("noisy", ["fun", "row"])
def test_noise(noisy, derivatives):
    exact = rosen if noisy == "fun" else lambda x: x @ x - 1
    given = {noisy: lambda x: exact(x) + 1e-8 * np.sin(1e11 * (x[0] + np.pi * x[1]))}
    result = on_circle(**given | ({} if derivatives else {"jac": None, "normal": None}))
    assert result.success, result.message
    assert result.x == pytest.approx(ON_CIRCLE, abs=1e-4)


@pytest.mark.parametrize(
    "fault",
    [
        {"jac": lambda x: np.add(rosen_der(x), [0.5, 0])},
        {"jac": lambda x: rosen_der(x) * [1, 2]},
        {"jac": lambda x: -rosen_der(x)},
        {"jac": np.zeros_like},
        {"normal": lambda x: x * [2, 2.5]},
        {"normal": lambda x: 2 * x + [0.02, 0]},
    ],
)
def test_a_wrong_derivative_is_no_success(fault, capsys):
    result = on_circle(**fault, options="-tao_test_gradient -tao_max_its 150")
    assert not result.success
    of_gradient, of_jacobian = capsys.readouterr().out.splitlines()
    assert ("DISAGREES" in of_gradient) == ("jac" in fault)
    assert ("DISAGREES" in of_jacobian) == ("normal" in fault)


@pytest.mark.parametrize(
    ("fun", "row"),
    [
        (lambda x: -x[0], lambda x: x[0] - x[1]),
        (lambda x: -x[0], lambda x: x[1] - x[0] ** 2),
        (lambda x: -np.log1p(x @ x), lambda x: x[0] - x[1]),
        (lambda x: np.exp(-x[0]), lambda x: x[0] - x[1]),
        (lambda x: x[1], lambda x: x[0] * x[1] - 1),
    ],
)
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_without_a_least_point_there_is_no_success(fun, row, kind):
    constraint = {"type": kind, "fun": row}
    result = taofw.minimize(
        fun, [1, 2], lower=0, constraints=constraint, options="-tao_max_its 130"
    )
    assert not result.success and result.reason is not Reason.DIVERGED_INFEASIBLE


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("gap", [1.0, 1e-6])
def test_a_narrow_miss_is_infeasible_in_any_units(scale, gap):
    disc = NonlinearConstraint(lambda x: scale * (x @ x), -np.inf, scale, lambda x: 2 * scale * x)
    beyond = LinearConstraint([0.6, 0.8], 1 + gap)
    result = taofw.minimize(rosen, [0.1, 0.1], jac=rosen_der, constraints=[disc, beyond])
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.message.endswith("constraints[0], constraints[1]")


def test_a_far_start_loosens_nothing():
    result = taofw.minimize(
        rosen, [-300, 2e3], jac=rosen_der, constraints=LinearConstraint([1, 1], ub=1e4)
    )
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


def test_a_checkpoint_is_tied_to_the_constraints(tmp_path):
    options = f"-tao_checkpoint {tmp_path / 'state'} -tao_resume"
    on_circle(options=f"{options} -tao_max_its 3")
    with pytest.raises(taofw.InputError, match="the constraint has other values"):
        on_circle(row=lambda x: x @ x - 2, options=options)
    resumed, unbroken = on_circle(options=options), on_circle()
    assert resumed.nit == unbroken.nit and list(resumed.x) == list(unbroken.x)


def test_a_multiplier_that_grows_without_limit_excuses_nothing():
    square = {"type": "eq", "fun": lambda x: (x.sum() - 2) ** 2}
    result = taofw.minimize(lambda x: x @ x, [3, 0], constraints=square)
    assert not result.success and np.isnan(result.error)


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("x0", [[-1, 3], [1, 1]])
def test_an_equation_may_be_two_inequalities(x0, derivatives):
    def side(sign):
        jac = (lambda x: 2 * sign * x) if derivatives else None
        return {"type": "ineq", "fun": lambda x: sign * (x @ x - 1), "jac": jac}

    result = taofw.minimize(lambda x: x[0] + 2 * x[1], x0, constraints=[side(1), side(-1)])
    assert result.success, result.message
    assert result.x == pytest.approx(-np.array([1, 2]) / 5**0.5, abs=1e-6)


def test_short_values_at_a_short_x_do_not_pass_for_single_precision():
    A = np.array([[1, 1], [1, 1 + 2.0**-20]])
    rows = NonlinearConstraint(A.dot, A @ [1, 2], A @ [1, 2], lambda x: A)
    result = taofw.minimize(lambda x: x @ x, [1, 2], jac=lambda x: 2 * x, constraints=rows)
    assert result.success and result.error < 1e-7


@pytest.mark.parametrize("method", ["pdipm", "almm"])
def test_an_asymptote_is_told_from_a_level_set(method):
    given = {"constraints": LinearConstraint([1, -1], 0), "method": method}
    given["options"] = "-tao_max_its 200"
    assert not taofw.minimize(lambda x: np.exp(-x[0]) + x[1] ** 2, [0.1, 0.1], **given).success
    level = taofw.minimize(lambda x: max(1 - x[0], 0) ** 2 + x[1] ** 2, [0.2, 0.1], **given)
    assert level.success and level.fun < 1e-12


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")  # The test scans both ways.
@pytest.mark.parametrize("jac", [None, lambda x: np.array([-np.exp(-x[0]), 2 * x[1]])])
def test_an_asymptote_is_no_success_where_the_barrier_has_pushed_x_far_along_it(jac):
    for start in np.random.default_rng(0).uniform(0, 0.2, (8, 2)):
        result = taofw.minimize(
            lambda x: np.exp(-x[0]) + x[1] ** 2,
            start,
            jac=jac,
            constraints=LinearConstraint([1, -1], 0),
            options="-tao_max_its 200",
        )
        assert not result.success


def test_a_violation_does_not_pass_for_rounding_where_x_is_far_out():
    """The least point of f is so far out that the gap between the two lines is lost there."""
    lines = LinearConstraint([[1, -1], [1, -1]], [0, 0.01], [0, 0.01])
    result = taofw.minimize(
        lambda x: (x[0] / 1e14 - 1) ** 2,
        [1, 2],
        jac=lambda x: [2e-14 * (x[0] / 1e14 - 1), 0],
        hess=lambda x: np.diag([2e-28, 0]),
        constraints=lines,
    )
    assert not result.success
