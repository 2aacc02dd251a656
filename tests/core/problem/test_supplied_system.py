"""Classes from outside that maximize a utility: by their optimality system, and as released."""

import math
from typing import Any, ClassVar

import attrs
import numpy as np
import pytest

import taofw
from taofw.plugin import (
    Datum,
    Linearization,
    MatrixFree,
    OptimalitySystem,
    Point,
    ProblemClass,
    Solves,
    directional_derivative,
    hookimpl,
)


@attrs.define(eq=False)
class Posed(taofw.Application):
    utility: Any = None
    marginal: Any = None


class Utility(ProblemClass):
    """The required part of a class."""

    name, title, defined_by = "utility", "a maximization", ("utility",)
    fields: ClassVar[Any] = {"utility": "-> number", "marginal": "-> vector"}
    also_named = (Solves.UNCONSTRAINED, Solves.BOUNDED)

    def evaluate(self, point, gradient=True):
        self.counters.count_function()
        value = self.routines.number(self.application.utility, point.x)
        self.routines.fill(self.application.marginal, point.x, point.gradient, "the marginal")
        point.gradient *= -1
        is_finite = math.isfinite(value) and np.isfinite(point.gradient).all()
        point.fun, point.has_gradient = -value if is_finite else math.inf, True

    def hessian(self, point):
        x, gradient = point.x.copy(), point.gradient.copy()

        def multiply(v):
            steps = 1e-7 * (1 + np.abs(x))
            return directional_derivative(
                lambda y: self.slope_at(y) - gradient, self.box, x, v, steps
            )

        return MatrixFree(self.space, multiply, multiply)

    def slope_at(self, x):
        self.evaluate(probe := Point(x, self.space.empty()))
        return probe.gradient

    def conditions(self, point):
        data = {"price": Datum.entrywise(self.backend, "price")}
        return {"slope": point.gradient, "box": self.box, "field": self.slope_at, "data": data}


class BySystem(Utility):
    def optimality_system(self, point):
        return OptimalitySystem(**self.conditions(point))


class Released(Utility):
    has_own_test = True

    def own_test(self, point, stalled):
        return "the marginal utility is gone" if self.gnorm(point) < 1e-9 else None

    def linearize(self, point):
        return Linearization(**self.conditions(point))


@pytest.fixture
def install(plug):
    def install(problem_class):
        class Plugin:
            @hookimpl
            def taofw_problem_classes(self):
                return {"utility": problem_class}

        plug(Plugin())

    return install


def shopping(size, **more):
    """Σ wᵢ log xᵢ - xᵢ, which is greatest at x = w."""
    weights = np.linspace(1, 5, size)
    return weights, Posed(
        np.full(size, 0.5),
        utility=lambda x: weights @ np.log(x) - x.sum(),
        marginal=lambda x, out: weights / x - 1,
        lower=1e-3,
        **more,
    )


@pytest.mark.parametrize("method", [None, "tao_blmvm", "tao_tron"])
@pytest.mark.parametrize("size", [3, 300])
def test_a_success_states_its_error(install, size, method):
    install(BySystem)
    weights, app = shopping(size)
    result = taofw.Solver(method).solve(app)
    true = np.max(np.abs(result.x - weights)) / weights.max()
    assert result.success and true <= 10 * result.error <= 1e-5


def test_a_lower_accuracy_costs_less(install):
    install(BySystem)
    weights, app = shopping(30)
    rough, usual = (taofw.Solver("tao_blmvm", accuracy=a).solve(app) for a in (1e-2, None))
    assert rough.success and usual.success and rough.nfev < usual.nfev
    assert rough.x == pytest.approx(weights, abs=5e-2) and usual.error < rough.error <= 1e-2


@pytest.mark.parametrize("method", ["tao_lmvm", "tao_ntr"])
def test_a_saddle_is_left(install, method):
    install(BySystem)
    app = Posed(
        np.array([3.0, 0.0]),
        utility=lambda x: -((x[0] - 1) ** 2) - (x[1] ** 2 - 1) ** 2,
        marginal=lambda x, out: np.array([2 - 2 * x[0], 4 * x[1] * (1 - x[1] ** 2)]),
    )
    result = taofw.Solver(method).solve(app)
    assert result.success and np.abs(result.x) == pytest.approx([1, 1], rel=1e-6)


@pytest.mark.parametrize("method", ["tao_lmvm", "tao_ntr"])
def test_an_asymptote_is_no_success(install, method):
    install(BySystem)
    app = Posed(
        np.array([3.0, 0.0]),
        utility=lambda x: -((x[0] - 1) ** 2) - np.exp(-x[1]),
        marginal=lambda x, out: np.array([2 - 2 * x[0], np.exp(-x[1])]),
    )
    result = taofw.Solver(method).solve(app)
    assert not result.success and math.isnan(result.error)


@pytest.mark.parametrize("problem_class", [BySystem, Released])
def test_the_solution_has_sensitivities(install, problem_class):
    """At the price p, x = w / p, unless a bound holds it."""
    install(problem_class)
    _, app = shopping(3, upper=4.0)
    solver = taofw.Solver("tao_tron")
    assert solver.solve(app).x == pytest.approx([1, 3, 4], rel=1e-6)
    assert solver.sensitivity().forward(price=np.ones(3)) == pytest.approx([-1, -3, 0], abs=1e-6)


def test_a_released_class_keeps_its_own_test(install):
    install(Released)
    result = taofw.Solver("tao_tron").solve(shopping(3)[1])
    assert (result.success, result.message) == (True, "the marginal utility is gone")
    assert math.isnan(result.error)


def test_its_own_test_takes_no_accuracy(install):
    install(Released)
    with pytest.raises(taofw.InputError, match=r"own test of the class 'utility'.*leave accuracy"):
        taofw.Solver(accuracy=1e-3).solve(shopping(3)[1])
