"""tao_lmvm: its steps, its costs, and the automatic choice's options."""

import itertools
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hosted import hosted
from scipy.optimize import approx_fprime, rosen, rosen_der

import taofw
from taofw._algorithms.linesearch.path_search import PathSearch
from taofw._linalg.kernels import FUSED_FROM
from taofw._linalg.space import Space
from taofw.plugin import Lbfgs
from taofw.problems import rosenbrock

START = np.tile([-1.2, 1.0], 3)


def springs(size):
    """An ill-conditioned quadratic with its minimum at 1, whose callback allocates nothing."""
    stiffness, offset = np.geomspace(1, 1e3, size), np.empty(size)

    def both(x, g):
        np.multiply(stiffness, np.subtract(x, 1, out=offset), out=g)
        return offset @ g / 2

    return taofw.Application(np.cos(np.arange(size)), objective_and_gradient=both)


def test_each_step_follows_the_matrix_and_no_point_is_evaluated_twice():
    seen, points = [], []
    result = taofw.minimize(
        lambda x: points.append(tuple(x)) or rosen(x),
        START,
        jac=rosen_der,
        method="lmvm",
        callback=seen.append,
    )
    assert result.success and len(set(points)) == len(points)
    matrix = hosted(lambda setup: setup.build(Lbfgs), x0=START)
    for old, new in itertools.pairwise(seen[:20]):
        step = -new.step_length * matrix.solve(rosen_der(old.x))
        np.testing.assert_allclose(new.x - old.x, step, atol=1e-12)
        matrix.update(new.x - old.x, rosen_der(new.x) - rosen_der(old.x))


@pytest.mark.parametrize("method", ["lmvm", "cg"])
def test_the_iterates_do_not_depend_on_the_scale_of_f(method):
    results = [
        taofw.minimize(
            lambda x, c: c * rosen(x),
            START,
            args=(scale,),
            jac=lambda x, c: c * rosen_der(x),
            method=method,
            rtol=1e-8,
        )
        for scale in (1.0, 2.0**-100, 2.0**100)
    ]
    assert all(r.success and np.array_equal(r.x, results[0].x) for r in results)


@pytest.mark.parametrize("vectors", [5, 20])
def test_an_iteration_takes_at_most_four_reductions_outside_the_search(monkeypatch, vectors):
    search, spaces, inside, outside = PathSearch.search, [Space(0)], [0], []

    def counted(self, *arguments, **keywords):
        spaces[0], before = self.space, self.space.reductions
        result = search(self, *arguments, **keywords)
        inside[0] += self.space.reductions - before
        return result

    def note(status):
        outside.append(spaces[0].reductions - inside[0])

    monkeypatch.setattr(PathSearch, "search", counted)
    options = {"tao_lmm_vectors": vectors, "tao_max_its": 30}
    taofw.Solver("lmvm", options=options, callback=note).solve(springs(100))
    assert len(outside) == 31 and 0 < np.diff(outside[1:]).max() <= 4


@pytest.mark.parametrize("size", [FUSED_FROM // 2, FUSED_FROM])
def test_a_solve_holds_at_most_thirteen_vectors_besides_its_pairs(size):
    app, options = springs(size), "-tao_max_its 12"
    taofw.Solver("lmvm", options=options).solve(app)
    tracemalloc.start()
    try:
        taofw.Solver("lmvm", options=options).solve(app)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert round(peak / (8 * size)) <= 2 * 5 + 13


@pytest.mark.parametrize(("method", "upper"), [("lmvm", None), ("blmvm", 0.5)])
def test_long_vectors_take_the_same_steps_as_short_ones(monkeypatch, method, upper):
    app, results = rosenbrock(300), []
    app.x0, app.upper = app.x0 + np.linspace(0, 0.5, 300), upper
    for threshold in (FUSED_FROM, 0):
        monkeypatch.setattr("taofw._linalg.kernels.FUSED_FROM", threshold)
        results.append(taofw.Solver(method, options="-tao_max_its 12").solve(app))
    np.testing.assert_allclose(results[0].x, results[1].x, atol=1e-8)


@pytest.mark.parametrize(("unit", "precision"), [(1.0, np.float32), (1e-45, float), (1e45, float)])
def test_long_pairs_are_single_while_that_keeps_their_curvature(monkeypatch, unit, precision):
    stiffness, seen, update = unit * np.geomspace(1, 1e3, 300), [], Lbfgs._update_between

    def watched(matrix, old, new):
        taken = update(matrix, old, new)
        seen.append(matrix.memory.pairs.steps.dtype)
        return taken

    def solve():
        both = lambda x: (stiffness @ (x - 1) ** 2 / 2, stiffness * (x - 1))  # noqa: E731
        return taofw.minimize(both, np.zeros(300), jac=True, method="lmvm", rtol=1e-13)

    double = solve()
    monkeypatch.setattr("taofw._linalg.kernels.FUSED_FROM", 0)
    monkeypatch.setattr("taofw._algorithms.quasinewton.lbfgs._SINGLE_FROM", 0)
    monkeypatch.setattr(Lbfgs, "_update_between", watched)
    result = solve()
    assert set(seen) == {np.dtype(precision)}
    assert result.success and result.nfev <= 1.1 * double.nfev
    np.testing.assert_allclose(result.x, 1.0, atol=1e-9)


@pytest.mark.parametrize(("method", "upper"), [("lmvm", None), ("blmvm", 0.5)])
def test_single_pairs_resume_exactly(monkeypatch, tmp_path, method, upper):
    monkeypatch.setattr("taofw._linalg.kernels.FUSED_FROM", 0)
    monkeypatch.setattr("taofw._algorithms.quasinewton.lbfgs._SINGLE_FROM", 0)
    app, options = rosenbrock(30), {"tao_checkpoint": tmp_path / "saved", "tao_resume": True}
    app.upper = upper
    taofw.Solver(method, options=options | {"tao_max_its": 7}).solve(app)
    resumed = taofw.Solver(method, options=options).solve(app)
    assert resumed.success
    np.testing.assert_array_equal(resumed.x, taofw.Solver(method).solve(app).x)


def test_a_small_solve_compiles_nothing():
    script = (
        "import sys, taofw; taofw.minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x);"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_only_the_automatic_choice_sets_options_and_it_saves_evaluations():
    named, chosen = (taofw.Solver(method).solve(springs(25)) for method in ("lmvm", None))
    assert chosen.method == "tao_lmvm" and "-tao_lmm_vectors 30" in str(chosen)
    assert "-tao_lmm" not in str(named)
    assert named.success and chosen.success and chosen.nfev < named.nfev


def test_patience_finds_the_floor_of_a_valley_without_end():
    """A fit of a + b cᵗ that starts at c < 1 for data with c > 1 runs off to a straight line."""
    times, data = np.arange(1.0, 5), np.array([0.02, 0.05, 0.1, 0.19])

    def both(x):
        a, b, c = x
        misfit = a + b * c**times - data
        jacobian = np.array([times**0, c**times, b * times * c ** (times - 1)])
        return misfit @ misfit, 2 * jacobian @ misfit

    def solved(options):
        """Of ten nearby starts, since rounding decides the path from any one."""
        given = {"jac": True, "method": "lmvm", "tol": 1e-6}
        given["options"] = {"tao_max_its": 400, **options}
        starts = np.random.default_rng(0).normal([1, -1, 0.9], 1e-3, (10, 3))
        return sum(taofw.minimize(both, start, **given).success for start in starts)

    assert solved({"tao_lmm_patience": 20}) >= 5
    assert solved({}) <= 1


def test_rosenbrock_has_its_derivatives_and_its_minimum():
    app = rosenbrock(6, alpha=7.0)
    x = np.random.default_rng(0).normal(size=6)

    def both(x):
        g = np.empty(6)
        return app.objective_and_gradient(x, g), g

    assert both(x)[0] == pytest.approx(
        sum(7 * (v - u * u) ** 2 + (1 - u) ** 2 for u, v in x.reshape(3, 2))
    )
    np.testing.assert_allclose(both(x)[1], approx_fprime(x, lambda x: both(x)[0]), atol=1e-4)
    differences = approx_fprime(x, lambda x: both(x)[1])
    np.testing.assert_allclose(app.hessian(x, None).toarray(), differences, atol=1e-4)
    assert taofw.Solver("lmvm").solve(app).x == pytest.approx(1.0, abs=1e-6)
    for bad in ({"size": 3}, {"size": 0}, {"alpha": -1.0}):
        with pytest.raises(taofw.InputError, match=next(iter(bad))):
            rosenbrock(**bad)
