"""From an application to a problem: every check on the user's data, before any evaluation."""

import math
import numbers
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError, InputTypeError
from taofw._linalg.backend import Backend, real_array
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._linalg.space import Vector
from taofw._options.reader import OptionReader
from taofw._plugins.registry import Kind, registry
from taofw._problem.application import Application
from taofw._problem.box import Box
from taofw._problem.callbacks import CallbackProblem, read_operator
from taofw._problem.counters import Counters
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.metric import read_metric
from taofw._problem.point import Point
from taofw._problem.problem import Problem, Traits
from taofw._problem.quadratic import QuadraticProblem, require_symmetric

_PETSC_INFINITY = np.finfo(np.float64).max / 4
_SINGLE_ROUNDING = 1e-5
_CALLBACKS = (
    "objective",
    "gradient",
    "objective_and_gradient",
    "hessian",
    "hessian_product",
    "function",
    "jacobian",
)


def template(application: Application) -> tuple[Any, str]:
    """The user's vector that tells the type and size of all others, and its name."""
    if not isinstance(application, Application):
        raise InputTypeError(f"a solver solves an Application, not {type(application).__name__}")
    if application.linear_term is not None:
        return application.linear_term, "c"
    if application.x0 is not None:
        return application.x0, "x0"
    for name in ("lower", "upper"):
        bound = getattr(application, name)
        if bound is not None and not isinstance(bound, numbers.Number):
            return _fill_gaps(bound, 0.0), name
    raise InputError("the number of variables is unknown: give x0")


def choose_backend(vector: Any, name: str) -> Backend:
    """The back end for the package that defines the type of `vector`."""
    for base in type(vector).__mro__:
        package = base.__module__.partition(".")[0].lower()
        if package in registry().names(Kind.BACKEND):
            backend: Backend = registry().find(Kind.BACKEND, package).load()(vector, name)
            return backend
    return NumpyBackend(vector, name)


def load(
    application: Application, backend: Backend, options: OptionReader, earlier: Problem | None
) -> Problem:
    """The problem with its start not yet evaluated: `earlier`, refilled, if it is of this kind."""
    space = backend.space
    with space.together():
        _check_routines(application)
        x0 = space.zeros() if application.x0 is None else _finite(backend, application.x0, "x0")
    with space.together():
        lower, upper = application._bounds(backend)
        lower = _bound(backend, lower, "lower", -math.inf)
        upper = _bound(backend, upper, "upper", math.inf)
    box = Box(space, lower, upper)
    with space.together():
        box.validate()
    traits = Traits(
        size=space.size,
        bounded=box.bounded,
        has_inner_product=application.inner_product is not None,
    )
    problem: Problem
    if application.linear_term is None:
        problem = earlier if isinstance(earlier, CallbackProblem) else CallbackProblem(backend)
        differences = options.read(DifferenceOptions)
        problem.load(application, differences)
        problem.traits = _callback_traits(application, traits, differences)
    else:
        fresh = QuadraticProblem(space, Counters(), counted=True)
        problem = earlier if isinstance(earlier, QuadraticProblem) else fresh
        _pose(problem, application, backend, box)
        problem.traits = attrs.evolve(traits, quadratic=True, sparse=problem.matrix.is_sparse)
    problem.counters.clear()
    problem.box = box
    problem.metric = read_metric(backend, application.inner_product)
    problem.start = Point(box.project(x0), space.empty())
    return problem


def _callback_traits(app: Application, traits: Traits, differences: DifferenceOptions) -> Traits:
    second = (app.hessian, app.hessian_product, app.jacobian, app.sparsity)
    return attrs.evolve(
        traits,
        complementarity=app.function is not None,
        has_gradient=bool(app.gradient or app.objective_and_gradient or app.function),
        has_hessian=differences.for_matrix or any(given is not None for given in second),
    )


def _pose(problem: QuadraticProblem, app: Application, backend: Backend, box: Box) -> None:
    with backend.space.together():
        linear = _finite(backend, app.linear_term, "c")
    matrix = read_operator(backend, app.matrix, app.preconditioning_matrix, "A")
    with np.errstate(all="ignore"):
        single = getattr(app.matrix, "dtype", None) == np.float32 and matrix.has_entries
        if single and matrix.asymmetry() < _SINGLE_ROUNDING:
            double = app.matrix.astype(np.float64)
            matrix = read_operator(
                backend, (double + double.T) / 2, app.preconditioning_matrix, "A"
            )
        require_symmetric(matrix, "A")
    problem.pose(matrix, linear, box)


def _check_routines(app: Application) -> None:
    given = [name for name in _CALLBACKS if getattr(app, name) is not None]
    for name in given:
        if not callable(getattr(app, name)):
            raise InputTypeError(f"{name} must be a function, not {getattr(app, name)!r:.60}")
    if app.linear_term is not None:
        kind, allowed = "a quadratic problem", set()
        if app.matrix is None:
            raise InputError("a quadratic problem needs its matrix A")
    elif app.function is not None:
        kind, allowed = "a complementarity problem", {"function", "jacobian"}
    elif app.objective or app.objective_and_gradient:
        kind, allowed = "a minimization problem", set(_CALLBACKS) - {"jacobian"}
    else:
        raise InputError(
            "the application has nothing to solve: give it an objective, a function F, "
            "or a matrix and a linear term"
        )
    for name in given:
        if name not in allowed:
            raise InputError(f"{name} has no place in {kind}: leave it out")


def _finite(backend: Backend, value: Any, name: str) -> Vector:
    entries = backend.entries(value, name).copy()
    finite = np.isfinite(entries)
    if not finite.all():
        i = int(finite.argmin())
        raise InputError(f"{name}[{backend.space.offset + i}] is {entries[i]}; it must be finite")
    return entries


def _bound(backend: Backend, value: Any, name: str, absent: float) -> Vector | float:
    if value is None:
        return absent
    if isinstance(value, numbers.Number) or getattr(value, "shape", None) == ():
        return float(_with_infinities(real_array(value, name)))
    return _with_infinities(backend.entries(_fill_gaps(value, absent), name))


def _with_infinities(bound: Vector) -> Vector:
    return np.where(np.abs(bound) >= _PETSC_INFINITY, np.copysign(math.inf, bound), bound)


def _fill_gaps(bound: Any, absent: float) -> Any:
    if isinstance(bound, list | tuple) or getattr(bound, "dtype", None) == np.dtype(object):
        return [absent if entry is None else entry for entry in bound]
    return bound
