"""The forms in which users give constraints, all read as lower <= c(x) <= upper."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from taofw import InputError, InputTypeError
from taofw.plugin import Vector

Function = Callable[..., Any]

_DIFFERENCES = ("2-point", "3-point", "cs")
_PLAIN = (numbers.Real, list, tuple, np.ndarray)
_KEYS = ("type", "fun", "jac", "args")


@attrs.frozen(eq=False)
class LinearConstraint:
    """lb <= A x <= ub. Unlike SciPy's, it also holds a `PETSc.Mat` or a `LinearOperator`."""

    A: Any
    lb: Any = -math.inf
    ub: Any = math.inf


@attrs.frozen(eq=False, kw_only=True)
class Form:
    """One constraint as the user gave it: a `matrix`, or a `function` and its derivatives."""

    name: str
    lower: Any
    upper: Any
    matrix: Any = None
    function: Function | None = None
    jacobian: Function | None = None
    hessian: Function | None = None
    """(x, v) -> Σ vᵢ ∇²cᵢ(x)."""
    differences_hessian: bool = False
    sparsity: Any = None


def read_forms(given: Any) -> list[Form]:
    """Of one constraint or a list of them. Nothing is evaluated."""
    if not isinstance(given, list | tuple):
        return [_read(given, "the constraint")]
    return [_read(one, f"constraints[{index}]") for index, one in enumerate(given)]


def require_limits(lower: Vector, upper: Vector, name: str, offset: int = 0) -> None:
    """Refuse limits that no value meets."""
    faults = (
        (np.isnan(lower) | np.isnan(upper), "a limit is NaN; write -inf or inf for no limit"),
        (lower > upper, "the lower limit exceeds the upper; swap them or make them equal"),
        ((lower == math.inf) | (upper == -math.inf), "no finite value meets these limits"),
    )
    for wrong, cause in faults:
        if wrong.any():
            i = int(wrong.argmax())
            raise InputError(
                f"row {offset + i} of {name} has lb = {lower[i]:g} and ub = {upper[i]:g}: {cause}"
            )


def _read(given: Any, name: str) -> Form:
    if isinstance(given, Form):
        return given
    if isinstance(given, Mapping):
        return _from_dictionary(given, name)
    has_limits = hasattr(given, "lb") and hasattr(given, "ub")
    if not (has_limits and (hasattr(given, "A") or hasattr(given, "fun"))):
        advice = "; give Bounds as `bounds`" if has_limits else ""
        raise InputTypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dictionary with "
            f"'type' and 'fun', not {given!r:.60}{advice}"
        )
    if np.any(getattr(given, "keep_feasible", False)):
        raise InputError(
            f"{name} has keep_feasible, but only bounds hold at every evaluation: leave it out, "
            "and return NaN from the objective where it is undefined"
        )
    _check_plain_limits(given.lb, given.ub, name)
    if hasattr(given, "A"):
        return Form(name=name, lower=given.lb, upper=given.ub, matrix=given.A)
    if getattr(given, "finite_diff_rel_step", None) is not None:
        raise InputError(f"{name} has finite_diff_rel_step, but steps are found: leave it out")
    hessian = getattr(given, "hess", None)
    is_update = hasattr(hessian, "get_matrix")  # SciPy's default, which asks for quasi-Newton.
    return Form(
        name=name,
        lower=given.lb,
        upper=given.ub,
        function=_function(given.fun, f"fun of {name}"),
        jacobian=_derivative(getattr(given, "jac", None), f"jac of {name}"),
        hessian=None if is_update else _derivative(hessian, f"hess of {name}"),
        differences_hessian=isinstance(hessian, str),
        sparsity=getattr(given, "finite_diff_jac_sparsity", None),
    )


def _check_plain_limits(lower: Any, upper: Any, name: str) -> None:
    """Before any evaluation. Limits of another kind are checked once the rows are known."""
    if not all(isinstance(side, _PLAIN) for side in (lower, upper)):
        return
    try:
        sides = np.broadcast_arrays(np.ravel(lower), np.ravel(upper))
    except ValueError:
        raise InputError(f"lb and ub of {name} are of different sizes") from None
    if all(side.dtype.kind in "biuf" for side in sides):
        require_limits(sides[0], sides[1], name)


def _from_dictionary(given: Mapping[str, Any], name: str) -> Form:
    for key in given.keys() - set(_KEYS):
        raise InputError(f"{name} has the key {key!r}, which is none of {', '.join(_KEYS)}")
    kind, args = given.get("type"), given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise InputError(f"the type of {name} must be 'eq' or 'ineq' (fun >= 0), not {kind!r}")
    extra = tuple(args) if isinstance(args, tuple | list) else (args,)
    function = _function(given.get("fun"), f"fun of {name}")
    jacobian = _derivative(given.get("jac"), f"jac of {name}")
    return Form(
        name=name,
        lower=0.0,
        upper=0.0 if kind.lower() == "eq" else math.inf,
        function=lambda x: function(x, *extra),
        jacobian=(lambda x: jacobian(x, *extra)) if jacobian else None,
    )


def _derivative(given: Any, name: str) -> Function | None:
    is_missing = given is None or (isinstance(given, str) and given in _DIFFERENCES)
    return None if is_missing else _function(given, name)


def _function(given: Any, name: str) -> Function:
    if not callable(given):
        raise InputTypeError(f"{name} must be a function, not {given!r:.60}")

    def checked(*arguments: Any) -> Any:
        value = given(*arguments)
        if value is None:
            raise InputTypeError(f"{name} returned None: it must return its value")
        return value

    return checked
