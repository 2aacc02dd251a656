"""The keywords that installed classes of problems add to `minimize` and the other calls."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from taofw._errors import InputTypeError, nearest
from taofw._plugins.registry import registry
from taofw._problem.application import Application
from taofw._solver.loading import installed_classes

# A class extends a call if it reads one of the fields by which that call poses a problem.
_POSED_BY = {
    "minimize": {"objective", "objective_and_gradient"},
    "solve_qp": {"linear_term"},
    "solve_mcp": {"function"},
    "least_squares": {"residual"},
}
# The calls fill these from arguments of other names.
_RESERVED = {"gradient", "hessian", "hessian_product", "jacobian", "matrix"}.union(
    *_POSED_BY.values()
)


def application_with(
    call: Callable[..., Any], keywords: Mapping[str, Any]
) -> Callable[..., Application]:
    """What makes an application that has the further `keywords` of `call` as its fields."""
    if not keywords:
        return Application
    offered = {
        name
        for candidate in installed_classes()
        if not _POSED_BY[call.__name__].isdisjoint(candidate.fields)
        for name in candidate.fields
    } - _RESERVED
    for name in keywords:
        if name not in offered:
            own = inspect.signature(call).parameters.values()
            guess = nearest(name, offered | {p.name for p in own if p.kind is not p.VAR_KEYWORD})
            advice = f"did you mean {guess!r}?" if guess else "no installed plugin adds it"
            raise InputTypeError(
                f"{call.__name__} has no argument {name!r}: {advice}{registry().failure_notes()}"
            )
    return functools.partial(_subclass(frozenset(offered)), **keywords)


@functools.cache
def _subclass(names: frozenset[str]) -> type[Application]:
    """With true fields, so that copies keep them and those that are not given read as None."""
    added = sorted(names - attrs.fields_dict(Application).keys())
    fields = {name: attrs.field(default=None, kw_only=True) for name in added}
    return attrs.make_class("Application", fields, bases=(Application,), eq=False, slots=True)
