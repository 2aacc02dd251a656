"""Checks of how a solve treats its caller: data, bad input and exceptions."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from taofw._errors import TaoError
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._solver.catalogue import all_groups
from taofw.testing._subject import Subject, case, require


def user_data(subject: Subject) -> None:
    """The user's arrays stay as they are, and careless callbacks change nothing."""
    model, layout = subject.model(), subject.layout
    app = subject.application(model)
    plain = subject.solver().solve(app)
    for name in ("x0", "lower", "upper"):
        unchanged = np.array_equal(layout.read(getattr(app, name)), getattr(model, name))
        require(unchanged, f"{name} was modified")
    if quadratic := subject.cases.data_form(subject.model(quartic=0.0)):
        _quadratic_is_unchanged(subject, quadratic)
    with case("callbacks that return one buffer, and keep and overwrite their argument"):
        _careless_callbacks(subject, plain)
    if layout.uses_numpy:
        whole = np.round(model.x0)
        for x0 in (whole.astype(int).tolist(), whole.astype(np.float32)):
            with case(f"x0 = {x0!r}"):
                app.x0 = x0
                subject.require_solution(model, subject.solver().solve(app))


def _quadratic_is_unchanged(subject: Subject, app: Application) -> None:
    layout = subject.layout
    matrix, linear = layout.read_matrix(app.matrix), layout.read(app.linear_term)
    subject.solver(max_its=3).solve(app)
    unchanged = np.array_equal(layout.read_matrix(app.matrix), matrix)
    require(all(layout.gather(unchanged)), "the matrix was modified")
    require(np.array_equal(layout.read(app.linear_term), linear), "the linear term was modified")


def _careless_callbacks(subject: Subject, plain: Any) -> None:
    model, layout = subject.model(), subject.layout
    app, buffers = subject.application(model), dict[int, Any]()
    kept: list[tuple[Any, Vector]] = []

    def scribble(x: Any) -> None:
        kept.append((x, np.full_like(model.x0, len(kept))))
        layout.write(*kept[-1])

    def careless(routine: Callable[..., Any], gives_vector: bool) -> Callable[..., Any]:
        def call(x: Any, out: Any = None) -> Any:
            value = routine(x)
            scribble(x)
            if not gives_vector:
                return value
            entries = layout.read(value)
            layout.write(buffers.setdefault(entries.size, value), entries)
            return buffers[entries.size]

        return call

    for name in subject.cases.routines():
        if routine := getattr(app, name, None):
            setattr(app, name, careless(routine, subject.holds(name) == "-> vector"))
    subject.require_same(subject.solver(lambda status: scribble(status.x)).solve(app), plain)
    for x, contents in kept[:10]:
        require(np.array_equal(layout.read(x), contents), "an argument that was kept has changed")


def bad_input(subject: Subject) -> None:
    """Bad input is refused before any evaluation, by an error that names the cause."""

    def forbid(name: str, x: Vector, value: Any) -> None:
        raise AssertionError(f"the {name} was evaluated")

    for description, changes, options, cause in _bad_inputs(subject):
        with case(description):
            app = attrs.evolve(subject.application(subject.model(), forbid), **changes)
            try:
                subject.solver(**options).solve(app)
            except TaoError as error:
                require(isinstance(error, ValueError | TypeError), f"raised {error!r}")
                require(cause in str(error), f"the message does not say {cause!r}: {error}")
            else:
                raise AssertionError("it was accepted")


def _bad_inputs(subject: Subject) -> list[tuple[str, dict[str, Any], dict[str, Any], str]]:
    x0, vector = subject.model().x0, subject.layout.vector

    def ending_in(entry: float) -> Any:
        return vector(np.append(x0[:-1], entry))

    changes = [
        ("NaN in x0", {"x0": ending_in(math.nan)}, "x0"),
        ("a bound of another size", {"lower": vector(np.append(x0, 0.0))}, "lower"),
        ("lower > upper", {"lower": ending_in(9.0), "upper": ending_in(8.0)}, "lower"),
        ("a NaN bound", {"upper": ending_in(math.nan), "lower": None}, "NaN"),
    ]
    if subject.layout.uses_numpy:
        changes.append(("complex data", {"x0": x0 + 1j}, "complex"))
    if not subject.takes_bounds:
        changes.append(("bounds for an unconstrained method", {"lower": 0.0}, "bounds"))
    for field, word in subject.cases.derivatives().items():
        changes.append((f"no {word}", {field: None}, word))
    return [
        *((description, change, {}, cause) for description, change, cause in changes),
        ("an unknown option", {}, {"no_such_option": 1}, "tao_no_such_option"),
        ("an option out of range", {}, {"max_its": -1}, "tao_max_its"),
    ]


def listed_options(subject: Subject) -> None:
    """`-help` lists every option that the method and its parts read."""
    solver = subject.solver(max_its=0)
    solver.solve(subject.application(subject.model()))
    assert solver._assembly is not None
    listed = all_groups()
    for group in solver._assembly.options.groups:
        require(group in listed, f"{group.__name__} is read, but is in no `option_classes`")


def exceptions(subject: Subject) -> None:
    """A callback's exception reaches the caller as itself, and the solver works afterwards."""
    model, calls = subject.model(), []

    def count(name: str, x: Vector, value: Any) -> Any:
        calls.append(name)
        return value

    subject.solve(model, count, max_its=3)
    # The last call of each routine is the one most likely to come from within a step.
    for name, position in {name: position for position, name in enumerate(calls)}.items():
        with case(f"an exception from the {name}"):
            _survives_exception(subject, position)


def _survives_exception(subject: Subject, position: int) -> None:
    model, layout, solver = subject.model(), subject.layout, subject.solver()
    # Methods are tempted to catch this type; only one rank raises it.
    error, culprit = ZeroDivisionError("raised by the conformance kit"), layout.ranks - 1
    app, calls = subject.application(model), []

    def failing(routine: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            value = routine(*arguments)
            calls.append(routine)
            if len(calls) == position + 1 and layout.rank == culprit:
                raise error
            return value

        return call

    for name in subject.cases.routines():
        if routine := getattr(app, name, None):
            setattr(app, name, failing(routine))
    caught = None
    try:
        solver.solve(app)
    except Exception as exception:
        caught = exception
    arrived = caught is error if layout.rank == culprit else caught is not None
    require(all(layout.gather(arrived)), f"the caller got {caught!r} instead")
    with case("the next solve"):
        subject.require_solution(model, solver.solve(subject.application(model)))
