"""A class from outside, with a constraint and a result of its own: min x² subject to x >= 1."""

from typing import Any, ClassVar

import attrs
import numpy as np
import pytest

import taofw
from taofw.plugin import Method, Minimization, State, Stop, hookimpl


@attrs.define(eq=False)
class Posed(taofw.Application):
    least: float = 1.0


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Report(taofw.Result):
    shortfall: float

    def _rows(self):
        return {"shortfall": self.shortfall}


class AtLeast(Minimization):
    name, title, defined_by, has_own_test = "least", "a test problem", ("least",), True
    fields: ClassVar[Any] = Minimization.fields | {"least": "value"}

    def violation(self, point):
        return max(self.application.least - point.x[0], 0.0)

    def own_test(self, point, stalled):
        return "on the constraint" if point.x[0] == self.application.least else None

    def result(self, point, **common):
        return Report(shortfall=self.violation(point), **common)


@pytest.fixture
def visit(plug):
    """Solves by going to the given points in turn."""
    path = []

    class Scripted(Method):
        solves = "least"

        def start(self, problem):
            return State.at(problem.start)

        def step(self, state):
            if not path:
                raise Stop(taofw.Reason.DIVERGED_INFEASIBLE, "out of points")
            state.x[0] = path.pop(0)
            self.problem.evaluate(state)

    class Plugin:
        @hookimpl
        def taofw_problem_classes(self):
            return {"least": AtLeast}

        @hookimpl
        def taofw_methods(self):
            return {"scripted": Scripted}

    def solve(start, *points, **settings):
        path[:] = points
        app = Posed(np.array([start]), objective=lambda x: x @ x, gradient=lambda x, g: 2 * x)
        return taofw.Solver(**settings).solve(app)

    plug(Plugin())
    return solve


def test_the_class_decides_success(visit):
    result = visit(0.0, 3.0, 1.0, 2.0)
    assert (result.success, result.message, result.nit) == (True, "on the constraint", 2)


@pytest.mark.parametrize(("points", "best"), [((0.0, 0.9, 0.5), 0.9), ((0.0, 3.0, 2.0, 0.9), 2.0)])
def test_the_best_point_is_ranked_by_violation_and_then_by_f(visit, points, best):
    result = visit(*points)
    assert (result.reason, result.x[0]) == (taofw.Reason.DIVERGED_INFEASIBLE, best)
    assert result.shortfall == max(1 - best, 0) and "shortfall" in str(result)
    assert result.history.cnorm[0] == 1


def test_a_tolerance_does_not_hold_at_an_infeasible_point(visit):
    assert not visit(0.0, tol=1.0).success
    assert visit(0.0, tol=1.0, options="-tao_catol 2").success


def test_a_broken_class_is_named_and_harms_no_other(plug):
    class Plugin:
        @hookimpl
        def taofw_problem_classes(self):
            return {"lost": "no_such_module:Lost"}

    plug(Plugin(), "careless")
    with pytest.warns(taofw.TaoWarning, match="lost of careless"):
        assert taofw.minimize(lambda x: x @ x, [1.0]).success
