"""The start and the bounds of an application, checked before any evaluation."""

import math
import numbers
from typing import Any

import numpy as np

from taofw._errors import InputError, InputTypeError
from taofw._linalg.backend import Backend, real_array
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._problem.box import Box

_PETSC_INFINITY = np.finfo(np.float64).max / 4  # The value of PETSc.INFINITY.


def start_template(application: Application) -> tuple[Any, str]:
    """The start or else a bound, and its name."""
    if application.x0 is not None:
        return application.x0, "x0"
    for name in ("lower", "upper"):
        bound = getattr(application, name)
        if bound is not None and not isinstance(bound, numbers.Number):
            return _fill_gaps(bound, 0.0), name
    raise InputError("the number of variables is unknown: give x0")


def read_start(application: Application, backend: Backend) -> Vector:
    x0 = application.x0
    return backend.space.zeros() if x0 is None else read_finite(backend, x0, "x0")


def read_box(application: Application, backend: Backend) -> Box:
    space = backend.space
    with space.together():
        lower, upper = application._bounds(backend)
        lower = _bound(backend, lower, "lower", -math.inf)
        upper = _bound(backend, upper, "upper", math.inf)
    box = Box(space, lower, upper)
    with space.together():
        box.validate()
    return box


def read_x_scale(application: Application, backend: Backend) -> Vector | None:
    given, space = application.x_scale, backend.space
    if given is None:
        return None
    if isinstance(given, str):
        raise InputTypeError("x_scale must be a number or a vector; without it, scales are found")
    with space.together():
        if _is_number(given):
            given = np.full(space.local_size, real_array(given, "x_scale"))
        scale = read_finite(backend, given, "x_scale")
        if not np.all(scale > 0):
            raise InputError("x_scale must be positive: give each variable's typical size")
    return scale


def read_near_null_space(application: Application, backend: Backend) -> Vector | None:
    """This rank's rows of it."""
    given, name = application.near_null_space, "near_null_space"
    if given is None:
        return None
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    elif not (isinstance(given, list | tuple) and given and backend.is_vector(given[0])):
        given = [given]
    return np.column_stack([read_finite(backend, mode, f"a column of {name}") for mode in given])


def read_finite(backend: Backend, value: Any, name: str) -> Vector:
    """A copy of a user's vector, none of whose entries may be NaN or infinite."""
    with backend.space.together():
        entries = backend.entries(value, name).copy()
        finite = np.isfinite(entries)
        if not finite.all():
            i = int(finite.argmin())
            place = f"{name}[{backend.space.offset + i}]"
            raise InputError(f"{place} is {entries[i]}; it must be finite")
    return entries


def _bound(backend: Backend, value: Any, name: str, absent: float) -> Vector | float:
    if value is None:
        return absent
    if _is_number(value):
        return float(_with_infinities(real_array(value, name)))
    return _with_infinities(backend.entries(_fill_gaps(value, absent), name))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _with_infinities(bound: Vector) -> Vector:
    return np.where(np.abs(bound) >= _PETSC_INFINITY, np.copysign(math.inf, bound), bound)


def _fill_gaps(bound: Any, absent: float) -> Any:
    if isinstance(bound, list | tuple) or getattr(bound, "dtype", None) == np.dtype(object):
        return [absent if entry is None else entry for entry in bound]
    return bound
