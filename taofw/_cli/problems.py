"""The problem that the command line names: a registered one, or the user's own model."""

import contextlib
import importlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from taofw._cli.arguments import Request, unknown
from taofw._cli.parameters import bind, parameters_of
from taofw._errors import InputError, TaoError
from taofw._plugins.registry import Kind, registry
from taofw._problem.application import Application

_USUAL_NAME = "app"


def is_model(subject: str) -> bool:
    return ":" in subject or subject.endswith(".py")


def find(subject: str) -> Any:
    """The application, or the function that makes it."""
    if not is_model(subject):
        underscored = subject.replace("-", "_")
        is_known = underscored in registry().names(Kind.PROBLEM)
        return registry().find(Kind.PROBLEM, underscored if is_known else subject).load()
    place, name = _split(subject)
    with blaming(subject):
        module = _import_file(Path(place).expanduser()) if _is_file(place) else _import(place)
    found = getattr(module, name, None)
    if found is None:
        offered = [key for key, value in vars(module).items() if _may_serve(value, module)]
        raise unknown(f"Application or function in {place}", name, offered)
    return found


def build(request: Request) -> Application:
    subject = request.subject
    found = find(subject)
    known = parameters_of(found) if callable(found) else {}
    arguments = bind(known, request.parameters, subject, request.own_flags)
    if callable(found):
        with blaming(subject), _refusing_sizes(subject):
            found = found(**arguments)
    if not isinstance(found, Application):
        raise InputError(
            f"{subject} must be a taofw.Application or a function that returns one, "
            f"but it gives {type(found).__name__}"
        )
    return found


@contextlib.contextmanager
def blaming(subject: str) -> Iterator[None]:
    """A block in which an exception, if the problem is a model, is bad input and names its line."""
    try:
        yield
    except (TaoError, MemoryError, BrokenPipeError):
        raise
    except (Exception, SystemExit) as error:
        if not is_model(subject):
            raise
        place = _split(subject)[0]
        file = place if _is_file(place) else getattr(sys.modules.get(place), "__file__", None)
        frames = traceback.extract_tb(error.__traceback__)
        spots = [(frame.filename, frame.lineno) for frame in frames]
        if isinstance(error, SyntaxError):
            spots.append((error.filename or "", error.lineno))
        own = Path(file or place).expanduser().resolve()
        lines = [f", line {line}" for name, line in spots if Path(name).resolve() == own]
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(
            f"{place}{''.join(lines[-1:])}: {type(error).__name__}: {cause} "
            "(--traceback shows more)"
        ) from error


@contextlib.contextmanager
def _refusing_sizes(subject: str) -> Iterator[None]:
    # This is how NumPy, and a plugin's problem, refuse a parameter.
    try:
        yield
    except (ValueError, OverflowError) as error:
        if isinstance(error, TaoError) or is_model(subject):
            raise
        raise InputError(f"{subject} cannot be built with these parameters: {error}") from error


def _split(subject: str) -> tuple[str, str]:
    if subject.endswith(".py"):
        return subject, _USUAL_NAME
    place, _, name = subject.rpartition(":")
    return place, name or _USUAL_NAME


def _is_file(place: str) -> bool:
    return place.endswith(".py")


def _import(name: str) -> ModuleType:
    sys.path.insert(0, str(Path.cwd()))
    return importlib.import_module(name)


def _import_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    # As when Python runs the file, its neighbours can be imported; but its name is not __main__.
    sys.path.insert(0, str(path.resolve().parent))
    name = f"{path.stem}_model" if path.stem in sys.modules else path.stem
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _may_serve(value: object, module: ModuleType) -> bool:
    own_function = callable(value) and getattr(value, "__module__", "") == module.__name__
    return own_function or isinstance(value, Application)
