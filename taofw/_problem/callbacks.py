"""A problem given by callbacks: each call is counted, timed, shielded and checked."""

import contextvars
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._errors import InputError, InputTypeError, TaoWarning
from taofw._linalg.backend import Backend, real_array
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._problem.counters import Counters
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.differences.plan import Differences
from taofw._problem.point import Point
from taofw._problem.problem import Problem
from taofw._problem.quadratic import QuadraticProblem, require_symmetric
from taofw._reasons import Reason, Stop

USER_TIME = "user's functions"
_PLAINLY_ASYMMETRIC = 1e-2


class CallbackProblem(Problem):
    """Callbacks only ever see copies, and what they return is copied."""

    application: Application
    differences: Differences

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend.space, Counters())
        self.backend = backend
        self.model: QuadraticProblem | None = None
        """The expansion that a quadratic method works on, if one asked for it."""
        self.last_value = math.nan
        """The latest objective value as the user returned it, also if it is not finite."""

    def load(self, application: Application, options: DifferenceOptions) -> None:
        self.application = application
        self.differences = Differences(self, self.backend, application, options)
        self.model = None
        # The solve silences NumPy's warnings; callbacks run under the user's own setting.
        self._user_context = contextvars.copy_context()

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        app = self.application
        self.counters.count_function()
        if app.function is not None:
            self.last_value = 0.0
            self._fill(app.function, point.x, point.gradient, "the value of F")
            self._settle(point, 0.0)
        elif app.objective_and_gradient is not None and (
            app.objective is None or (gradient and not self.differences.for_gradient)
        ):
            self._settle(point, self._evaluate_both(app.objective_and_gradient, point))
            point.has_gradient = not self.differences.for_gradient
        elif app.objective is not None:
            with self.space.together():
                value = self._number(self._call(app.objective, self.backend.lend("x", point.x)))
            self._settle(point, value, has_gradient=False)
        if gradient and not point.has_gradient and point.fun < math.inf:
            self.complete(point)

    def complete(self, point: Point) -> None:
        app = self.application
        if point.has_gradient:
            return
        if self.differences.for_gradient:
            self.differences.gradient.fill(point)
            self.counters.njev += 1
        elif app.gradient is not None:
            self.counters.njev += 1
            self._fill(app.gradient, point.x, point.gradient, "the gradient")
        else:
            return self.evaluate(point)
        return self._settle(point, point.fun)

    def hessian(self, point: Point) -> Operator:
        if self.differences.for_hessian:
            self._count_matrix()
            return self.differences.matrix.at(point)
        matrix = self.given_hessian(point)
        first = matrix.has_entries and self.counters.nhev == 1
        if first and matrix.asymmetry() > _PLAINLY_ASYMMETRIC:
            message = "the Hessian is far from symmetric: give both triangles (-tao_test_hessian)"
            warnings.warn(message, TaoWarning, stacklevel=2)
        return matrix

    def given_hessian(self, point: Point) -> Operator:
        """The Hessian or Jacobian from the user's callback."""
        app = self.application
        routine = app.jacobian or app.hessian
        if routine is None:
            return self._hessian_by_products(point.x.copy())
        name = "the Jacobian" if app.jacobian else "the Hessian"
        self._count_matrix()
        with self.space.together():
            answer = self._call(routine, self.backend.lend("x", point.x), app.matrix)
            matrix, stand_in = app.matrix if answer is None else answer, app.preconditioning_matrix
            if (
                isinstance(matrix, tuple)
                and len(matrix) == 2
                and not self.backend.is_vector(matrix[0])
            ):
                matrix, stand_in = matrix
            if matrix is None:
                raise InputError(f"the routine for {name} returned None and has no matrix to fill")
        return read_operator(self.backend, matrix, stand_in, name, volatile=True)

    def quadratic(self) -> QuadraticProblem:
        if self.model is None:
            start, matrix = self.start, self.given_hessian(self.start)
            if math.isnan(matrix.asymmetry()):
                raise Stop(Reason.DIVERGED_NAN, "the Hessian is NaN or infinite at the start")
            require_symmetric(matrix, "the Hessian")
            linear = start.gradient - matrix.multiply(start.x)
            constant = start.fun - 0.5 * self.space.dot(start.x, start.gradient + linear)
            self.model = QuadraticProblem(self.space, self.counters)
            self.model.pose(matrix, linear, self.box, constant)
            self.model.metric, self.model.start = self.metric, Point.empty(self.space)
            self.model.start.copy_from(start)
        return self.model

    def gradient_error(self, point: Point) -> Vector | float:
        differences = self.differences
        return differences.gradient.rounding_error(point) if differences.for_gradient else 0.0

    def _count_matrix(self) -> None:
        if self.traits.complementarity:
            self.counters.njev += 1
        else:
            self.counters.nhev += 1

    def _hessian_by_products(self, x: Vector) -> Operator:
        routine, backend = self.application.hessian_product, self.backend
        assert routine is not None

        def multiply(v: Vector) -> Vector:
            self.counters.nhev += 1
            product = self.space.empty()
            self._fill(routine, x, product, "the Hessian product", backend.lend("v", v))
            return product

        operator = MatrixFree(self.space, multiply, multiply)
        stand_in = self.application.preconditioning_matrix
        if stand_in is not None:
            operator.stand_in = read_operator(backend, stand_in, None, "preconditioning_matrix")
        return operator

    def _call(self, routine: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        try:
            return self._user_context.run(routine, *arguments)
        finally:
            self.counters.transfer(USER_TIME, time.perf_counter() - began)

    def _fill(
        self, routine: Callable[..., Any], x: Vector, out: Vector, name: str, *between: Any
    ) -> None:
        backend = self.backend
        with self.space.together():
            buffer = backend.lend("out")
            answer = self._call(routine, backend.lend("x", x), *between, buffer)
            out[:] = backend.entries(buffer if answer is None else answer, name)

    def _evaluate_both(self, routine: Callable[..., Any], point: Point) -> float:
        self.counters.njev += 1
        backend = self.backend
        with self.space.together():
            gradient = backend.lend("out")
            value = self._call(routine, backend.lend("x", point.x), gradient)
            if isinstance(value, tuple) and len(value) == 2:
                value, gradient = value
            point.gradient[:] = backend.entries(gradient, "the gradient")
            return self._number(value)

    def _number(self, value: Any) -> float:
        if not isinstance(value, float):
            if isinstance(value, tuple):
                raise InputTypeError(
                    "the objective returned a tuple, not a number: for (f, gradient) pass jac=True"
                )
            array = real_array(value, "the value of the objective")
            if array.size != 1:
                raise InputError(f"the objective must return one number, not shape {array.shape}")
            value = array.item()
        self.last_value = float(value)
        return self.last_value

    def _settle(self, point: Point, value: float, has_gradient: bool = True) -> None:
        g = point.gradient
        if has_gradient and not (math.isfinite(g.dot(g)) or np.isfinite(g).all()):
            value = math.inf
        value = self.space.common(value)
        point.fun = value if math.isfinite(value) else math.inf
        point.has_gradient = has_gradient


def read_operator(
    backend: Backend, matrix: Any, stand_in: Any, name: str, *, volatile: bool = False
) -> Operator:
    """The operator for a user's matrix and its optional preconditioning matrix."""
    with backend.space.together():
        operator = backend.operator(matrix, name, volatile=volatile)
        if stand_in is not None and stand_in is not matrix:
            operator.stand_in = backend.operator(
                stand_in, "the preconditioning matrix", volatile=volatile
            )
    return operator
