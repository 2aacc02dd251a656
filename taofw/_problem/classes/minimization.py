"""Minimize a smooth f in a box, given routines for f and perhaps its derivatives."""

import math
import warnings
from typing import ClassVar

import attrs

from taofw._errors import InputError, TaoWarning
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import Vector
from taofw._options.reader import OptionReader
from taofw._problem.application import Application
from taofw._problem.classes.callback_problem import CallbackProblem
from taofw._problem.classes.expansion import Expansion
from taofw._problem.declarations import Declared, Needs, Solves, solved_by
from taofw._problem.differences.check import check_gradient
from taofw._problem.differences.gradient import GradientDifferences
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.optimality_system import OptimalitySystem, evaluated_system
from taofw._problem.point import Point
from taofw._problem.quadratic import QuadraticProblem
from taofw._reasons import Reason, Stop

MINIMIZERS = (Solves.UNCONSTRAINED, Solves.BOUNDED, Solves.QUADRATIC)
_PLAINLY_ASYMMETRIC = 1e-2  # No rounding or difference quotient is this far off.


class Minimization(CallbackProblem):
    """Minimization of a smooth function, with or without bounds.

    A class whose objective has a smooth part can derive from it, and so gets the routines for
    that part, its finite differences and their checks.
    """

    name = "minimization"
    title = "a minimization problem"
    fields: ClassVar = {
        "objective": "-> number",
        "gradient": "-> vector",
        "objective_and_gradient": "-> number, vector",
        "hessian": "-> matrix",
        "hessian_product": "-> vector",
    }
    defined_by: ClassVar[tuple[str, ...]] = ("objective", "objective_and_gradient")
    also_named: ClassVar[tuple[Solves, ...]] = MINIMIZERS[:2]
    field_name, matrix_name = "gradient", "Hessian"
    scalable = True

    def __init_subclass__(cls) -> None:
        cls.also_named = vars(cls).get("also_named", ())  # Its methods would solve another problem.
        cls.scalable = vars(cls).get("scalable", False)  # It may have data that is tied to units.
        cls._disinherit_sensitivities(Minimization)

    @classmethod
    def describe(cls, method: Declared) -> tuple[str, str]:
        words = {Solves.UNCONSTRAINED: "unconstrained", Solves.BOUNDED: "bounds"}
        return words.get(method.solves, cls.name), super().describe(method)[1]

    def load(self, application: Application, options: OptionReader) -> None:
        super().load(application, options)
        fd, app = options.read(DifferenceOptions), application
        if not (app.objective or app.objective_and_gradient):
            raise InputError(f"{self.title} needs its objective")
        has_gradient = bool(app.gradient or app.objective_and_gradient)
        self.traits = attrs.evolve(self.traits, has_gradient=has_gradient)
        self.approximates_gradient = fd.fdgrad or not has_gradient
        if fd.test_gradient and self.approximates_gradient:
            raise InputError("-tao_test_gradient has no gradient routine to test: give one")
        self.gradient_differences = GradientDifferences(
            self, self.added_term, central=fd.fdgrad_type == "central"
        )
        given = bool(app.hessian or app.hessian_product)
        self.load_matrix(app, options, given=given, noisy=self.approximates_gradient)
        self.expansion: Expansion | None = None

    def rescale(self, unit: Vector | None) -> None:
        super().rescale(unit)
        self.expansion = None

    def takes(self, method: Declared) -> bool:
        expands = Solves.BOUNDED in self.also_named and Solves.QUADRATIC in solved_by(method)
        return expands or super().takes(method)

    def objection(self, method: Declared, name: str) -> str | None:
        may_differ = self.options.fdgrad or self.application.finite_differences
        if self.takes(method) and method.needs >= Needs.GRADIENT:
            if not (self.traits.has_gradient or may_differ):
                return f"{name} needs the gradient: give a routine for it, or use -tao_fdgrad"
            if method.solves is Solves.QUADRATIC and self.approximates_matrix:
                return f"{name} needs the exact Hessian: give a routine for it, or use solve_qp"
        return super().objection(method, name)

    def remedy(self, method: Declared) -> str:
        by_conditions = method.solves is Solves.COMPLEMENTARITY and self.also_named
        return "tao_kt to minimize with it" if by_conditions else super().remedy(method)

    def suits(self, method: Declared) -> bool:
        return method.solves is not Solves.QUADRATIC

    def package(self) -> str | None:
        if not self.also_named:
            return None
        return "tao-bound" if self.box.bounded else "tao-unconstrained"

    def adopt(self, method: Declared, name: str, options: OptionReader) -> list[str]:
        notes = super().adopt(method, name, options)
        differs = self.approximates_gradient
        if "tao_fdgrad_type" in options.own and not (differs or self.options.test_gradient):
            raise InputError(
                "-tao_fdgrad_type has no effect beside a given gradient: add -tao_fdgrad"
            )
        return ["differences for the gradient"] * (differs and method.needs >= 1) + notes

    def begin(self, method: Declared) -> None:
        super().begin(method)
        if self.start.fun == math.inf:
            self.start.fun = self.space.common(self.routines.last_number)
            raise Stop(
                Reason.DIVERGED_NAN,
                "the objective or its gradient is NaN or infinite at the start: start elsewhere, "
                "or check that the routine fills or returns its result",
            )
        if self.options.test_gradient:
            self.space.print(check_gradient(self, self.gradient_differences))
        self.check_matrix()

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        app, exact = self.application, not self.approximates_gradient
        self.counters.count_function()
        if app.objective is None or (app.objective_and_gradient and gradient and exact):
            assert app.objective_and_gradient is not None
            self.counters.njev += 1
            both = self.routines.number_and_vector
            value = both(app.objective_and_gradient, point.x, point.gradient, "the gradient")
            self.settle(point, value + self.added_term(point.x))
            point.has_gradient = exact
        else:
            value = self.routines.number(app.objective, point.x)
            self.settle(point, value + self.added_term(point.x), has_gradient=False)
        if gradient and not point.has_gradient and point.fun < math.inf:
            self.complete(point)

    def added_term(self, x: Vector) -> float:
        """A subclass's own part of `fun`, which has no share in `point.gradient`."""
        return 0.0

    def complete(self, point: Point) -> None:
        if point.has_gradient:
            return
        if self.approximates_gradient:
            self.gradient_differences.fill(point)
            self.counters.njev += 1
        elif (routine := self.application.gradient) is not None:
            self.counters.njev += 1
            self.routines.fill(routine, point.x, point.gradient, "the gradient")
        else:
            return self.evaluate(point)
        return self.settle(point, point.fun)

    def hessian(self, point: Point) -> Operator:
        if self.approximates_matrix:
            self.counters.nhev += 1
            return self.matrix_differences.at(point)
        matrix = self.given_matrix(point)
        first = matrix.has_entries and self.counters.nhev == 1
        if first and matrix.asymmetry() > _PLAINLY_ASYMMETRIC:
            message = "the Hessian is far from symmetric: give both triangles (-tao_test_hessian)"
            warnings.warn(message, TaoWarning, stacklevel=2)
        return matrix

    def given_matrix(self, point: Point) -> Operator:
        app = self.application
        stand_in = app.preconditioning_matrix
        if app.hessian is not None:
            self.counters.nhev += 1
            return self.routines.operator(app.hessian, point.x, "the Hessian", app.matrix, stand_in)
        x, routine = point.x.copy(), app.hessian_product
        assert routine is not None

        def multiply(v: Vector) -> Vector:
            self.counters.nhev += 1
            product = self.space.empty()
            self.routines.fill(
                routine, x, product, "the Hessian product", self.routines.lend("v", v)
            )
            return product

        operator = MatrixFree(self.space, multiply, multiply)
        if stand_in is not None:
            operator.stand_in = self.routines.read_operator(
                stand_in, None, "preconditioning_matrix"
            )
        return operator

    def optimality_system(self, point: Point) -> OptimalitySystem:
        system = super().optimality_system(point)
        if self.expansion is None:
            return system
        return attrs.evolve(system, matrix=self.expansion.matrix, field=None, field_matrix=None)

    def linearize(self, point: Point) -> OptimalitySystem:
        """Of the smooth part alone. A differenced gradient is first made exact, in place."""
        error: Vector | float = 0.0
        if self.approximates_gradient:
            self.sharpen(point)
            error = self.gradient_differences.fill_with_error(point)
        system = evaluated_system(super().optimality_system(point))
        return attrs.evolve(system, slope=point.gradient, box=self.box, error=error)

    def quadratic(self) -> QuadraticProblem:
        self.expansion = self.expansion or Expansion(self, self.given_matrix(self.start))
        return self.expansion

    def local_model(self) -> "Minimization | Expansion":
        return self.expansion or self

    def confirm(self, point: Point, *, solved: bool) -> None:
        if self.expansion:
            self.expansion.audit(point)

    def refine(self, point: Point, sizes: Vector) -> tuple[float, bool]:
        differences = self.gradient_differences
        noise = differences.measure_noise(point, sizes)
        return noise, self.approximates_gradient and differences.refine(point, sizes)

    def gradient_error(self, point: Point) -> Vector | float:
        differences = self.gradient_differences
        return differences.error(point) if self.approximates_gradient else 0.0
