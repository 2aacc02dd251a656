"""From an application to the back end and the class of problems that it belongs to."""

from typing import Any

from taofw._errors import InputError, InputTypeError, TaoError
from taofw._linalg.backend import Backend
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._options.reader import OptionReader
from taofw._plugins.registry import FAMILY_OF_FIELD, Kind, install_advice, registry
from taofw._problem.application import Application
from taofw._problem.problem_class import ProblemClass


def installed_classes() -> list[type[ProblemClass]]:
    found = []
    for entry, part in registry().loadable(Kind.PROBLEM_CLASS):
        if isinstance(part, type) and issubclass(part, ProblemClass):
            found.append(part)
        else:
            registry().warn_once(f"{entry.name} of {entry.package} is no taofw.plugin.ProblemClass")
    return found


def class_of(application: Application) -> type[ProblemClass]:
    """Of the classes that may own the application, the one that reads all that it sets."""
    if not isinstance(application, Application):
        raise InputTypeError(f"a solver solves an Application, not {type(application).__name__}")
    classes = installed_classes()
    given = {
        name: value
        for candidate in classes
        for name in candidate.fields
        if name != "matrix" and (value := getattr(application, name, None)) is not None
    }
    for name, family in FAMILY_OF_FIELD.items():
        if name not in given and getattr(application, name) is not None:
            advice = f"{install_advice(family)}{registry().failure_notes()}"
            raise InputError(f"no installed class of problems takes {name}: {advice}")
    owners = [owner for owner in classes if not given.keys().isdisjoint(owner.defined_by)]
    if not owners:
        raise InputError(
            "the application has nothing to solve: give it an objective, a function F, "
            f"or a matrix and a linear term{registry().failure_notes()}"
        )
    owner = min(owners, key=lambda owner: len(given.keys() - owner.fields.keys()))
    for name, value in given.items():
        if name not in owner.fields:
            raise InputError(f"{name} has no place in {owner.title}: leave it out")
        if owner.fields[name].startswith("->") and not callable(value):
            raise InputTypeError(f"{name} must be a function, not {value!r:.60}")
    return owner


def class_for(method: Any) -> type[ProblemClass]:
    """The class for which a method was written."""
    for candidate in installed_classes():
        if candidate.owns(method):
            return candidate
    raise TaoError(f"{method.__name__} solves {method.solves!r}, which is no installed class")


def choose_backend(vector: Any, name: str) -> Backend:
    """The back end for the package that defines the type of `vector`."""
    for base in type(vector).__mro__:
        package = base.__module__.partition(".")[0].lower()
        if package in registry().names(Kind.BACKEND):
            backend: Backend = registry().find(Kind.BACKEND, package).load()(vector, name)
            return backend
    return NumpyBackend(vector, name)


def load(
    application: Application, options: OptionReader, earlier: ProblemClass | None
) -> ProblemClass:
    """The problem, not yet evaluated: `earlier`, refilled, if it is of this class and layout."""
    owner = class_of(application)
    vector, name = owner.template(application)
    if earlier is None or not earlier.backend.fits(vector):
        problem = owner(choose_backend(vector, name))
    else:
        problem = earlier if type(earlier) is owner else owner(earlier.backend)
    with problem.space.together():
        problem.load(application, options)
    return problem
