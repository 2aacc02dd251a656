"""Find x in a box where Fᵢ(x) is >= 0 at a lower bound, <= 0 at an upper one, and else 0."""

import math
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._options.reader import OptionReader
from taofw._problem.application import Application
from taofw._problem.cases import Cases
from taofw._problem.classes.callback_problem import CallbackProblem
from taofw._problem.declarations import Declared, Needs, Solves
from taofw._problem.planted import Planted, planted
from taofw._problem.point import Point
from taofw._reasons import Reason, Stop


def _fischer_burmeister(x: Vector, F: Vector, lower: Vector, upper: Vector) -> Vector:
    """Φ = φ(x - l, φ(u - x, -F)), where φ(a, b) = √(a² + b²) - a - b, which is -b for a = inf."""

    def phi(a: Vector, b: Vector) -> Vector:
        root = np.hypot(a, b)
        value = np.where(a + b > 0, -2 * a * (b / (root + a + b)), root - a - b)
        return np.where(a == math.inf, -b, value)

    with np.errstate(all="ignore"):
        return np.where(lower == upper, lower - x, phi(x - lower, phi(upper - x, -F)))


class ComplementarityCases(Cases):
    """F is the model's gradient, with a matrix that is not symmetric."""

    takes_offset, has_equations = False, True

    def __init__(self, method: Declared, layout: object) -> None:
        super().__init__(method, layout)
        self.uses_gradient = True

    def routines(self) -> Mapping[str, str]:
        return {"function": "gradient"} | ({"jacobian": "hessian"} if self.uses_hessian else {})

    def derivatives(self) -> Mapping[str, str]:
        return {"jacobian": "Jacobian"} if self.uses_hessian else {}

    def model(self, size: int, bounded: bool) -> Planted:
        return planted(size, bounded=bounded, quadratic=False, symmetric=False)

    def data_form(self, model: Planted) -> None:
        return None

    def fun(self, model: Planted, x: Vector) -> float:
        return self.gnorm(model, x) ** 2 / 2

    def residual(self, model: Planted, x: Vector) -> Vector:
        return _fischer_burmeister(x, model.gradient(x), model.lower, model.upper)


class Complementarity(CallbackProblem):
    """Mixed complementarity problems, and systems of equations."""

    name = "complementarity"
    title = "a complementarity problem"
    fields: ClassVar = {"function": "-> vector", "jacobian": "-> matrix"}
    defined_by = ("function",)
    also_named = (Solves.COMPLEMENTARITY,)
    cases = ComplementarityCases
    has_objective = False
    scalable = True
    field_name, matrix_name = "function", "Jacobian"

    @classmethod
    def describe(cls, method: Declared) -> tuple[str, str]:
        return "MCP", "F, Jacobian" if method.needs is Needs.HESSIAN else "F"

    def load(self, application: Application, options: OptionReader) -> None:
        super().load(application, options)
        self.traits = attrs.evolve(self.traits, complementarity=True)
        self.load_matrix(application, options, given=application.jacobian is not None)
        if self.options.test_gradient:
            raise InputError("-tao_test_gradient has no gradient routine to test: give one")

    def remedy(self, method: Declared) -> str:
        return "tao_ssils or tao_ssfls"

    def package(self) -> str:
        return "tao-mcp"

    def adopt(self, method: Declared, name: str, options: OptionReader) -> list[str]:
        if "tao_fdgrad_type" in options.own or (
            self.options.fdgrad and "tao_fdgrad" in options.own
        ):
            raise InputError(
                "a complementarity problem has no gradient; for its Jacobian use -tao_fd"
            )
        return super().adopt(method, name, options)

    def begin(self, method: Declared) -> None:
        super().begin(method)
        if self.start.fun == math.inf:
            self.start.fun = math.nan
            raise Stop(
                Reason.DIVERGED_NAN,
                "F is NaN or infinite at the start: start elsewhere, or check that the routine "
                "fills or returns its result",
            )
        self.check_matrix()

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        self.counters.count_function()
        assert self.application.function is not None
        self.routines.fill(self.application.function, point.x, point.gradient, "the value of F")
        self.settle(point, 0.0)

    def hessian(self, point: Point) -> Operator:
        if not self.approximates_matrix:
            return self.given_matrix(point)
        self.counters.njev += 1
        return self.matrix_differences.at(point)

    def given_matrix(self, point: Point) -> Operator:
        app = self.application
        assert app.jacobian is not None
        self.counters.njev += 1
        matrices = app.matrix, app.preconditioning_matrix
        return self.routines.operator(app.jacobian, point.x, "the Jacobian", *matrices)

    def rank(self, point: Point, gnorm: float) -> tuple[float, ...]:
        return 0.0, gnorm

    def gnorm(self, point: Point, interior: bool = False) -> float:
        box = self.box
        return self.space.norm(_fischer_burmeister(point.x, point.gradient, box.lower, box.upper))
