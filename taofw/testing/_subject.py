"""The method under test: problems that suit what it declares, and the verdict on its answers."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from taofw._linalg.space import Vector
from taofw._options.parse import Table
from taofw._plugins.registry import Kind, registry
from taofw._problem.application import Application
from taofw._problem.planted import Planted
from taofw._problem.result import Result, Status
from taofw._solver.loading import class_for
from taofw._solver.solver import Solver
from taofw.testing._layout import Layout

Tamper = Callable[[str, Vector, Any], Any]
"""Sees the name of a routine, the whole x and the true value, and returns the value to give."""

_UNAIDED_REDUCTION = 1e-4  # Of gnorm; values alone can give that much.
_MOST_EVALUATIONS = 50_000  # Several times what the slowest of our methods needs.


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise AssertionError(complaint)


def require_success(result: Result) -> None:
    require(result.success, f"no success ({result.reason.name}: {result.message})")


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
        self.problem_class = class_for(self.method)
        self.cases = cases = self.problem_class.cases(self.method, layout)
        self.takes_bounds, self.uses_gradient = cases.takes_bounds, cases.uses_gradient
        self.gnorm = cases.gnorm

    def model(self, size: int | None = None, *, bounded: bool = True, **changes: Any) -> Planted:
        """A problem of the widest kind that the method solves."""
        size = size or (5 if self.uses_gradient else 2)
        return attrs.evolve(self.cases.model(size, bounded and self.takes_bounds), **changes)

    def harder_model(self) -> Planted:
        return self.model(15 if self.uses_gradient else 3).stiffened()

    def application(self, model: Planted, tamper: Tamper | None = None) -> Application:
        """`model` as callbacks, with no more derivatives than the method needs."""
        layout, calls = self.layout, iter(range(_MOST_EVALUATIONS))

        def routine(name: str) -> Callable[..., Any]:
            def call(x: Any, out: Any = None) -> Any:
                require(next(calls, None) is not None, "the solve evaluates without end")
                whole = layout.read(x)
                with np.errstate(all="ignore"):
                    value = getattr(model, name)(whole)
                value = tamper(name, whole, value) if tamper else value
                return (lambda number: number, layout.vector, layout.matrix)[np.ndim(value)](value)

            return call

        routines = {field: routine(name) for field, name in self.cases.routines().items()}
        return self.cases.application(model, **routines)

    def holds(self, field: str) -> str:
        return self.problem_class.fields.get(field, "")

    def solver(self, callback: Callable[[Status], object] | None = None, **options: Any) -> Solver:
        """A new solver; `options` are named without their `tao_`."""
        table = self.options | {f"tao_{name}": value for name, value in options.items()}
        return Solver(self.name, options=table, callback=callback)

    def solve(self, model: Planted, tamper: Tamper | None = None, **options: Any) -> Result:
        return self.solver(**options).solve(self.application(model, tamper))

    def require_solution(self, model: Planted, result: Result, allowed: float = 1e-5) -> None:
        """`result` is a success, and at the planted solution."""
        require_success(result)
        error = np.max(np.abs(self.layout.read(result.x) - model.solution) / model.unit)
        allowed = allowed if self.uses_gradient else 1e-3
        require(error <= allowed, f"success ({result.message}) at {error:.1e} from the solution")

    def unaided_solver(self) -> Solver:
        """The default test finishes a stalled solve by Newton's steps. A tolerance takes none."""
        return self.solver(gttol=_UNAIDED_REDUCTION)

    def require_same(self, result: Result, expected: Result) -> None:
        """The two solves took the same path, bit for bit."""
        same_x = np.array_equal(self.layout.read(result.x), self.layout.read(expected.x))
        for field in ("nit", "reason", "fun", "gnorm", "nfev"):
            found, plain = getattr(result, field), getattr(expected, field)
            require(found == plain, f"{field} is {found!r}, but {plain!r} in a plain solve")
        require(same_x, "x differs from that of a plain solve")
        same_path = result.history.tobytes() == expected.history.tobytes()
        require(same_path, "the history differs from that of a plain solve")
