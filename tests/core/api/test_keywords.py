"""`accuracy`, and the keywords that a plugin's class of problems adds to the calls."""

import copy
from pathlib import Path
from typing import ClassVar

import mpi_jobs
import numpy as np
import pytest
import scipy.optimize

import taofw
from taofw._problem.classes.complementarity import Complementarity
from taofw._problem.classes.quadratic import QuadraticProgram
from taofw._solver.loading import class_of
from taofw.plugin import Minimization, hookimpl

L1 = Path(__file__).parents[3] / "examples" / "tao-l1"
TARGET = np.array([2.0, 0.05, -1.0])
CALLS = {
    "minimize": lambda **more: taofw.minimize(distance, np.ones(3), **more),
    "solve_qp": lambda **more: taofw.solve_qp(np.eye(3), -TARGET, **more),
    "solve_mcp": lambda **more: taofw.solve_mcp(lambda x: x - TARGET, np.ones(3), **more),
    "least_squares": lambda **more: taofw.least_squares(lambda x: x - TARGET, np.ones(3), **more),
}


def distance(x, target=TARGET):
    return ((x - target) ** 2).sum() / 2


def by_scipy(**options):
    method = taofw.scipy_method()
    return scipy.optimize.minimize(distance, np.ones(3), method=method, options=options)


def by_jax(**more):
    pytest.importorskip("jax")
    return taofw.differentiable(taofw.minimize, distance, np.ones(3), **more)(TARGET)


@pytest.fixture
def l1(plug, monkeypatch):
    monkeypatch.syspath_prepend(L1)
    plug(__import__("tao_l1"))


@pytest.mark.parametrize("call", [*CALLS.values(), by_scipy, by_jax])
def test_accuracy_sets_the_option(call, monkeypatch):
    seen, solve = [], taofw.Solver.solve

    def spy(solver, application):
        result = solve(solver, application)
        seen.append(solver._assembly.stopping.accuracy)
        return result

    monkeypatch.setattr(taofw.Solver, "solve", spy)
    call(accuracy=1e-3), call()
    assert seen == [1e-3, None]


@pytest.mark.parametrize("accuracy", [0, 1, 3, -1e-3, np.nan, np.inf, "high", [0.1], np.ones(2)])
def test_a_bad_accuracy_is_refused(accuracy):
    error = taofw.InputError if isinstance(accuracy, int | float) else taofw.InputTypeError
    with pytest.raises(error, match="accuracy must be"):
        taofw.Solver(accuracy=accuracy)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    "rival", [{"tol": 1e-6}, {"rtol": 0}, {"options": "-tao_fatol 1e-3"}], ids=str
)
def test_accuracy_is_refused_beside_a_tolerance(call, rival):
    with pytest.raises(taofw.InputError, match=r"accuracy .* a tolerance .* only one of the two"):
        call(accuracy=1e-3, **rival)


def test_accuracy_is_refused_beside_a_convergence_test():
    solver = taofw.Solver(options="-tao_accuracy 1e-3", convergence_test=lambda status: True)
    with pytest.raises(taofw.InputError, match="your convergence test"):
        solver.solve(taofw.problems.rosenbrock(2))


def test_accuracy_goes_with_the_tests_that_act_beside_the_default():
    result = CALLS["minimize"](accuracy=1e-3, options="-tao_fmin -1 -tao_fatol 0 -tao_catol 1")
    assert result.success and result.error <= 1e-3


@pytest.mark.parametrize("penalty", [0.1, [0.5, 0, 2]])
def test_a_penalty_reaches_the_plugin(l1, penalty):
    result = CALLS["minimize"](penalty=penalty)
    assert result.success and result.method == "tao_owlqn"
    shrunk = np.sign(TARGET) * np.maximum(abs(TARGET) - penalty, 0)
    np.testing.assert_allclose(result.x, shrunk, atol=1e-6)


def test_none_is_not_given(l1):
    assert CALLS["minimize"](penalty=None).method == "tao_lmvm"


def test_a_differentiable_solve_takes_the_keyword(l1):
    jax = pytest.importorskip("jax")
    shrunk = taofw.differentiable(taofw.minimize, distance, np.ones(3), penalty=0.1)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derivative(shrunk)(TARGET), np.diag([1, 0, 1]), atol=1e-6)


@pytest.mark.parametrize("call", CALLS)
def test_each_call_passes_data_and_routines_as_they_are(plug, call):
    bases = {"minimize": Minimization, "solve_qp": QuadraticProgram, "solve_mcp": Complementarity}
    base, seen = bases.get(call) or class_of(taofw.Application(residual=abs)), []

    class Extended(base):
        name, defined_by = "extended", ("weight",)
        fields: ClassVar = base.fields | {"weight": "value", "prox": "-> vector", "idle": "value"}

        def load(self, application, options):
            copied = copy.copy(application)
            seen.append((copied.weight, copied.prox, copied.idle))
            raise NotImplementedError

    class Plugin:
        @hookimpl
        def taofw_problem_classes(self):
            return {"extended": Extended}

    plug(Plugin())
    with pytest.raises(NotImplementedError):
        CALLS[call](weight=3, prox=abs)
    assert seen == [(3, abs, None)]
    with pytest.raises(taofw.InputTypeError, match="prox must be a function"):
        CALLS[call](weight=3, prox=1)
    with pytest.raises(taofw.InputError, match="prox has no place"):
        CALLS[call](prox=abs)


@pytest.mark.parametrize(
    ("call", "name", "advice"),
    [
        ("minimize", "penalti", "did you mean 'penalty'"),
        ("minimize", "hessian", "did you mean 'hess"),
        ("solve_qp", "acuracy", "did you mean 'accuracy'"),
        ("minimize", "residual", ""),
        ("minimize", "linear_term", ""),
        ("minimize", "loss", ""),
        ("solve_mcp", "constraints", "no installed plugin adds it"),
        ("least_squares", "penalty", ""),
        ("least_squares", "fields", "no installed plugin adds it"),
    ],
)
@pytest.mark.parametrize("value", [1.0, None])
def test_any_other_keyword_is_refused(l1, call, name, advice, value):
    with pytest.raises(TypeError, match=f"{call} has no argument '{name}': {advice}") as caught:
        CALLS[call](**{name: value})
    assert isinstance(caught.value, taofw.TaoError)


def test_keywords_on_ranks():
    pytest.importorskip("petsc4py")
    job = mpi_jobs.run(2, Path(__file__).with_name("keyword_checks.py"), L1)
    assert job.stdout.count("checked") == 2
