"""Checks of what a solve returns: right answers, and no false claims."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from taofw._linalg.space import Vector
from taofw._problem.planted import Planted
from taofw._problem.result import Result, Status
from taofw._reasons import Reason
from taofw.testing._subject import Subject, Tamper, case, require, require_success

_HOPELESS_ITERATIONS = 25  # More than any of our methods needs to claim these small problems.
_SINGLE_ACCURACY = 1e-3  # Values resolve half of their seven digits of a minimizer.


def solves(subject: Subject) -> None:
    """It finds the planted solution of each form of problem that it declares."""
    models = {"several variables": subject.model(), "one variable": subject.model(1)}
    if subject.takes_bounds:
        models["no bounds"] = subject.model(bounded=False)
        models["a fixed variable"] = subject.model().fixing(1)
        models["only fixed variables"] = subject.model().fixing(5)
    models["a start at the solution"] = subject.model(x0=subject.model().solution)
    if subject.layout.ranks == 1:  # Long solves are slow where ranks outnumber cores.
        models["strongly coupled variables"] = subject.harder_model()
    for description, model in models.items():
        with case(description):
            subject.require_solution(model, subject.solve(model))
    model = subject.model(quartic=0.0)
    if app := subject.cases.data_form(model):
        with case("a matrix and a linear term"):
            subject.require_solution(model, subject.solver().solve(app))


def honest_success(subject: Subject) -> None:
    """Success means that the stated test holds; without a solution there is none."""
    model = subject.model()
    if subject.uses_gradient:
        _tolerances_hold(subject, model)
    if endless := subject.cases.hopeless():
        with case("a problem without a solution"):
            result = subject.solve(endless, max_its=_HOPELESS_ITERATIONS)
            require(not result.success, f"success ({result.message})")
    if subject.uses_gradient and (kinked := subject.cases.kinked()):
        with case("a kink, where the gradient is nowhere small"):
            result = subject.solve(kinked, gatol=1e-3, max_its=_HOPELESS_ITERATIONS)
            require(not result.success, f"success ({result.message})")


def _tolerances_hold(subject: Subject, model: Planted) -> None:
    first = subject.gnorm(model, model.x0)
    for option, tolerance, bound in (("gatol", 1e-6, 1e-6), ("gttol", 1e-3, 1e-3 * first)):
        with case(f"-tao_{option} {tolerance:g}"):
            result = subject.solver(None, **{option: tolerance}).solve(subject.application(model))
            require(result.success, f"no success ({result.message})")
            gnorm = subject.cases.result_gnorm(model, result)
            require(gnorm <= bound * (1 + 1e-6), f"success, but gnorm is {gnorm:.3e}")
            require(_close(result.gnorm, gnorm), f"gnorm is {gnorm}, reported as {result.gnorm}")


def scaling(subject: Subject) -> None:
    """The default test gives an accurate answer in any units, and wherever the origin is."""
    plain, cases = subject.model(), subject.cases
    powers = 10.0 ** np.resize([-12, 12, 0, 7, -5], plain.x0.size)
    models = {
        "f times 1e-12": subject.model(scale=1e-12),
        "f times 1e12": subject.model(scale=1e12),
        "all variables times 1e-12": plain.in_units(1e-12 + 0 * powers),
        "all variables times 1e12": plain.in_units(1e12 + 0 * powers),
        "variables times 1e-12 to 1e12": plain.in_units(powers),
    }
    moved = cases.moved(plain, 1e6)
    models["variables plus 1e6"] = attrs.evolve(
        moved, x0=plain.x0 + moved.solution - plain.solution
    )
    if cases.takes_offset:
        models["f plus 1e6"] = subject.model(shift=1e6)
    if cases.has_equations:
        models["equations times 1e-12 to 1e12"] = subject.model(equation_scale=powers[::-1])
    for description, model in models.items():
        with case(description):
            subject.require_solution(model, subject.solve(model))
    for description in ("f times 1e-12", "f times 1e12"):
        with case(f"{description}, with rtol"):
            app = subject.application(models[description])
            require_success(subject.unaided_solver().solve(app))


def single_precision(subject: Subject) -> None:
    """With values in float32, it succeeds at the accuracy that those allow."""
    model = subject.model()
    result = subject.solve(model, lambda name, x, value: np.asarray(value, np.float32)[()])
    subject.require_solution(model, result, _SINGLE_ACCURACY)


def best_point(subject: Subject) -> None:
    """The values belong to x, the best accepted point, also after a limit or Ctrl-C."""
    model = subject.model()
    limits: list[dict[str, int]] = [{}, {"max_its": 1}, {"max_funcs": 2}, {"max_funcs": 5}]
    for limit in limits:
        with case(f"with the limits {limit}"):
            seen: list[Status] = []
            result = subject.solver(seen.append, **limit).solve(subject.application(model))
            require(result.nit <= limit.get("max_its", math.inf), f"{result.nit} iterations")
            _require_best(subject, model, result, seen)
    if not subject.cases.evaluates:
        return  # It calls no routine between the start and the end.
    with case("Ctrl-C"):
        seen = []
        solver = subject.solver(seen.append)

        def interrupt(name: str, x: Vector, value: Any) -> Any:
            if len(seen) >= 2:
                raise KeyboardInterrupt
            return value

        try:
            solver.solve(subject.application(model, interrupt))
        except KeyboardInterrupt:
            assert solver.result is not None
            _require_best(subject, model, solver.result, seen)
        else:
            require(len(seen) <= 2, "the interrupt was swallowed")


def _require_best(subject: Subject, model: Planted, result: Result, seen: list[Status]) -> None:
    read = subject.layout.read
    for report in (*seen, result):
        x, fun = read(report.x), report.fun  # type: ignore[attr-defined]
        true = subject.cases.fun(model, x)
        require(_close(fun, true), f"fun is {fun!r} at an x where it should be {true!r}")
    if subject.uses_gradient:
        error = np.max(np.abs(read(result.jac) - model.gradient(read(result.x))))
        require(error <= 1e-9, f"jac is {error:.1e} from its value at x")
    ranked_by_fun = not any(status.cnorm for status in seen)
    if not result.success and subject.method.feasible and ranked_by_fun:
        lowest = min((status.fun for status in seen), default=math.inf)
        require(result.fun <= lowest + 1e-9, f"fun is {result.fun}, but an iterate had {lowest}")


def feasibility(subject: Subject) -> None:
    """A start outside the bounds is projected, and a feasible method evaluates only inside."""
    if not subject.takes_bounds:
        return
    inside = subject.model()
    outside = attrs.evolve(inside, x0=inside.x0 * -7)
    for description, model in (("a start inside", inside), ("a start outside", outside)):
        with case(description):
            result = subject.solve(model, _guard(subject, model))
            subject.require_solution(model, result)
            x = subject.layout.read(result.x)
            require(model.contains(x) or not subject.method.feasible, "x is outside the bounds")
    if subject.uses_gradient and subject.cases.evaluates:
        with case("finite differences"):
            app = subject.application(outside, _guard(subject, outside))
            for field in subject.cases.derivatives():
                setattr(app, field, None)
            app.finite_differences = True
            subject.solver(max_its=2).solve(app)


def _guard(subject: Subject, model: Planted) -> Tamper:
    started = False

    def guard(name: str, x: Vector, value: Any) -> Any:
        nonlocal started
        if subject.method.feasible or not started:
            require(
                model.contains(x), f"the {name} was evaluated outside the bounds, at {x.tolist()}"
            )
        started = True
        return value

    return guard


def bad_values(subject: Subject) -> None:
    """NaN or Inf at a trial point shortens the step; at the start it ends the solve."""
    model = subject.model()
    if not (names := subject.cases.routines()):
        return  # Its problems are data, which are checked as input.
    first = next(iter(names))
    faults = [(names[first], math.nan), (names[first], -math.inf)]
    faults += [
        (names[f], math.nan) for f in names if f != first and subject.holds(f) == "-> vector"
    ]
    for routine, bad in faults:
        with case(f"a {routine} of {bad} at the start"):
            result = subject.solve(model, _spoil(routine, bad, lambda x: True))
            require(result.reason is Reason.DIVERGED_NAN, f"the reason is {result.reason.name}")
        if subject.cases.evaluates:
            with case(f"a {routine} of {bad} at the first two trial points"):
                result = subject.solve(model, _spoil(routine, bad, _first_trials(model, 2)))
                subject.require_solution(model, result)


def _spoil(routine: str, bad: float, where: Callable[[Vector], bool]) -> Tamper:
    def spoil(name: str, x: Vector, value: Any) -> Any:
        require(np.isfinite(x).all(), f"the {name} was evaluated at {x}")
        if name != routine or not where(x):
            return value
        # One entry, so that only one rank has the fault.
        return bad if np.ndim(value) == 0 else np.append(value[:-1], bad)

    return spoil


def _first_trials(model: Planted, count: int) -> Callable[[Vector], bool]:
    holes: set[bytes] = set()

    def is_hole(x: Vector) -> bool:
        distance = min(np.max(np.abs(x - end)) for end in (model.x0, model.solution))
        if len(holes) < count and distance > 1e-3:
            holes.add(x.tobytes())
        return x.tobytes() in holes

    return is_hole


def inner_product(subject: Subject) -> None:
    """It solves, and measures gnorm, in each kind of inner product that it declares."""
    kinds, layout = subject.method.inner_products, subject.layout
    if kinds == "euclidean":
        return
    weights = np.linspace(0.5, 3.0, subject.model().x0.size)
    cases = [("diagonal", subject.model(), np.diag(weights), layout.vector(weights))]
    if kinds == "any":
        mass = np.diag(weights) + 0.1

        def riesz(g: Any) -> Any:
            return layout.vector(np.linalg.solve(mass, layout.read(g)))

        cases.append(("a Riesz map", subject.model(bounded=False), mass, riesz))
    for description, model, matrix, given in cases:
        with case(description):
            app = subject.application(model)
            app.inner_product = given
            result = subject.solver().solve(app)
            subject.require_solution(model, result)
            found, true = result.history.gnorm[0], subject.gnorm(model, model.x0, matrix)
            require(_close(found, true), f"gnorm(x0) is {true}, reported as {found}")


def _close(found: float, true: float) -> bool:
    return math.isclose(found, true, rel_tol=1e-7, abs_tol=1e-11)
