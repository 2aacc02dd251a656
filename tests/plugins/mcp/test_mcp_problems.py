import re
import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.optimize
from mcp_problems import METHODS

import taofw
from taofw import InputError, problems

EXAMPLES = Path(__file__).parents[3] / "examples"
COURNOT = [36.93251, 41.81814, 43.70658, 42.65924, 39.17895]
ANSWERS = {
    "kojima_shindo": [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]],
    "cournot": [COURNOT],
    "billups": [[1 + 1.01**0.5]],
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ANSWERS)
def test_known_answers_from_many_starts(method, name):
    app, random = getattr(problems, name)(), np.random.default_rng(7)
    size, solver = app.x0.size, taofw.Solver(method)
    starts = [random.uniform(size=size) * 10 ** random.uniform(-2, 3) for _ in range(20)]
    for x0 in [app.x0, *starts]:
        result = solver.solve(attrs.evolve(app, x0=x0))
        assert result.success, (x0, result.message)
        assert np.abs(result.x - ANSWERS[name]).max(axis=1).min() < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_cournot_from_firms_that_make_nothing(method):
    result = taofw.Solver(method).solve(attrs.evolve(problems.cournot(), x0=[0, 0, 0, 0, 1]))
    np.testing.assert_allclose(result.x, COURNOT, atol=1e-5)


@pytest.mark.parametrize("name", [*ANSWERS, "spatial_price"])
def test_jacobians_match_differences(name):
    app = getattr(problems, name)()

    def F(x):
        filled = np.empty_like(x)
        returned = app.function(x, filled)
        return filled if returned is None else returned

    x, v = np.random.default_rng(0).uniform(0.5, 2, (2, app.x0.size))
    expected = (F(x + 1e-6 * v) - F(x - 1e-6 * v)) / 2e-6
    np.testing.assert_allclose(app.jacobian(x, None) @ v, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", ["", "-tao_ksp_type gmres", "-tao_ksp_type cg -tao_pc_type amg"]
)
def test_obstacle_agrees_with_least_squares(method, options):
    energy = problems.obstacle(12)
    root = np.linalg.cholesky(energy.matrix.toarray()).T
    target = -np.linalg.solve(root.T, energy.linear_term) - root @ energy.lower
    expected = energy.lower + scipy.optimize.nnls(root, target)[0]
    result = taofw.Solver(method, options=options).solve(problems.obstacle_mcp(12))
    assert result.success
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_iterations_do_not_grow_with_the_grid(method):
    # The string leaves the paraboloid at a tangent, at this distance from either end.
    touch = 0.08**0.5
    for size in (300, 1000, 3000, 10_000):
        app = problems.obstacle_mcp(size, dimensions=1)
        result = taofw.Solver(method).solve(app)
        assert result.success
        assert result.nit <= 40
        assert np.mean(result.x == app.lower) == pytest.approx(1 - 2 * touch, abs=2 / size)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1, 4, 15])
def test_spatial_markets_clear_and_no_route_profits(method, size):
    app = problems.spatial_price(size)
    result = taofw.Solver(method).solve(app)
    assert result.success
    flows, loss = (v[: size * size].reshape(size, size) for v in (result.x, result.jac))
    producer, consumer = result.x[size * size :].reshape(2, size)
    _, _, slope, appetite = np.random.default_rng(0).uniform(size=(size, 4)).T
    np.testing.assert_allclose(flows.sum(axis=1), (1 + 9 * slope) * producer, atol=1e-7)
    np.testing.assert_allclose(flows.sum(axis=0), (5 + 20 * appetite) * np.exp(-consumer / 2))
    np.testing.assert_allclose(np.diag(loss), producer - consumer, atol=1e-12)
    assert loss.min() > -1e-8
    assert np.abs(flows * loss).max() < 1e-7
    assert (flows.sum() > flows.trace() + 0.1) == (size > 1)


def example(name, capsys):
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    output = capsys.readouterr().out
    return [float(number) for number in re.findall(r"-?\d+\.\d+", output)]


def test_american_put_example(capsys):
    value, steps_per_solve = example("american_put.py", capsys)
    assert value == pytest.approx(4.4867, abs=1e-3)
    assert steps_per_solve < 5


def test_small_problems_example(capsys):
    numbers = example("small_mcps.py", capsys)
    assert np.abs(np.subtract(numbers[:4], ANSWERS["kojima_shindo"])).max(axis=1).min() < 1e-4
    np.testing.assert_allclose(numbers[4:], [*COURNOT, 1 + 1.01**0.5], atol=1e-4)


def test_spatial_price_example(capsys):
    trade = example("spatial_price.py", capsys)[1::2]
    assert trade == sorted(trade, reverse=True)
    assert trade[0] > 1
    assert trade[-1] == 0


def test_obstacle_example(capsys):
    expected = taofw.Solver("tao_gpcg").solve(problems.obstacle(60))
    contact = 100 * np.mean(expected.x == problems.obstacle(60).lower)
    assert example("obstacle_mcp.py", capsys) == pytest.approx([contact] * 2, abs=0.05)


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        ("american_put", "time_step", 0),
        ("american_put", "rate", -1),
        ("american_put", "later", [1.0]),
        ("spatial_price", "tariff", -1),
        ("obstacle_mcp", "size", 0),
    ],
)
def test_bad_parameters_are_named(name, parameter, value):
    with pytest.raises(InputError, match=parameter):
        getattr(problems, name)(**{parameter: value})
