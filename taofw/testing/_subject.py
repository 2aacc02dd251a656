"""The method under test: problems that suit what it declares, and the verdict on its answers."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from taofw._linalg.space import Vector
from taofw._options.parse import Table
from taofw._plugins.method import Needs, Solves
from taofw._plugins.registry import Kind, registry
from taofw._problem.application import Application
from taofw._problem.result import Result, Status
from taofw._solver.solver import Solver
from taofw.testing._layout import Layout
from taofw.testing._model import Model, planted

Tamper = Callable[[str, Vector, Any], Any]
"""Sees the name of a routine, the whole x and the true value, and returns the value to give."""

_MOST_EVALUATIONS = 50_000


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise AssertionError(complaint)


@contextlib.contextmanager
def case(description: str) -> Iterator[None]:
    """Say in a failure which of a check's cases it was."""
    try:
        yield
    except AssertionError as failure:
        raise AssertionError(f"{description}: {failure}") from failure


class Subject:
    """A registered method with its options, on one layout of the data."""

    def __init__(self, name: str, options: Table, layout: Layout) -> None:
        self.name, self.options, self.layout = name, options, layout
        self.method = registry().find(Kind.METHOD, name).load()
        solves = self.method.solves
        self.takes_bounds = solves is not Solves.UNCONSTRAINED
        self.quadratic = solves is Solves.QUADRATIC
        self.minimizes = solves is not Solves.COMPLEMENTARITY
        self.uses_gradient = self.method.needs >= Needs.GRADIENT or not self.minimizes
        self.uses_hessian = self.method.needs >= Needs.HESSIAN

    def model(self, size: int | None = None, *, bounded: bool = True, **changes: Any) -> Model:
        """A problem of the widest class that the method solves."""
        model = planted(
            size or (5 if self.uses_gradient else 2),
            bounded=bounded and self.takes_bounds,
            quadratic=self.quadratic,
            symmetric=self.minimizes,
        )
        return attrs.evolve(model, **changes)

    def harder_model(self) -> Model:
        return self.model(15 if self.uses_gradient else 3).stiffened()

    def application(self, model: Model, tamper: Tamper | None = None) -> Application:
        """`model` as callbacks, with no more derivatives than the method needs."""
        layout, calls = self.layout, iter(range(_MOST_EVALUATIONS))

        def routine(name: str, wrap: Callable[[Any], Any]) -> Callable[..., Any]:
            def call(x: Any, out: Any = None) -> Any:
                require(next(calls, None) is not None, "the solve evaluates without end")
                whole = layout.read(x)
                with np.errstate(all="ignore"):
                    value = getattr(model, name)(whole)
                return wrap(tamper(name, whole, value) if tamper else value)

            return call

        first = routine("gradient", layout.vector) if self.uses_gradient else None
        second = routine("hessian", layout.matrix) if self.uses_hessian else None
        app = self._frame(model)
        if self.minimizes:
            app.objective, app.gradient, app.hessian = routine("value", float), first, second
        else:
            app.function, app.jacobian = first, second
        return app

    def quadratic_program(self, model: Model) -> Application:
        """A `model` without a quartic term, as a matrix and a vector."""
        app, origin = self._frame(model), np.zeros_like(model.x0)
        app.matrix = self.layout.matrix(model.hessian(origin))
        app.linear_term = self.layout.vector(model.gradient(origin))
        return app

    def solver(self, callback: Callable[[Status], object] | None = None, **options: Any) -> Solver:
        """A new solver; `options` are named without their `tao_`."""
        table = self.options | {f"tao_{name}": value for name, value in options.items()}
        return Solver(self.name, options=table, callback=callback)

    def solve(self, model: Model, tamper: Tamper | None = None, **options: Any) -> Result:
        return self.solver(**options).solve(self.application(model, tamper))

    def gnorm(self, model: Model, x: Vector, inner_product: Vector | None = None) -> float:
        """The documented measure of optimality."""
        if not self.minimizes:
            residual = model.fischer_burmeister(x)
        elif self.method.interior:
            residual = model.natural_residual(x)
        else:
            residual = model.projected_gradient(x)
        if inner_product is None:
            return math.hypot(*residual)
        return math.sqrt(residual @ np.linalg.solve(inner_product, residual))

    def require_solution(self, model: Model, result: Result) -> None:
        """`result` is a success, and at the planted solution."""
        require(result.success, f"no success ({result.reason.name}: {result.message})")
        error = np.max(np.abs(self.layout.read(result.x) - model.solution))
        allowed = 1e-5 if self.uses_gradient else 1e-3
        require(error <= allowed, f"success ({result.message}) at {error:.1e} from the solution")

    def require_same(self, result: Result, expected: Result) -> None:
        """The two solves took the same path, bit for bit."""
        same_x = np.array_equal(self.layout.read(result.x), self.layout.read(expected.x))
        for field in ("nit", "reason", "fun", "gnorm", "nfev"):
            found, expected = getattr(result, field), getattr(expected, field)
            require(found == expected, f"{field} is {found!r}, but {expected!r} in a plain solve")
        require(same_x, "x differs from that of a plain solve")
        same_path = result.history.tobytes() == expected.history.tobytes()
        require(same_path, "the history differs from that of a plain solve")

    def _frame(self, model: Model) -> Application:
        lower, upper = self.layout.vector(model.lower), self.layout.vector(model.upper)
        return Application(self.layout.vector(model.x0), lower=lower, upper=upper)
