"""A problem's parameters, taken from the signature of its function."""

import ast
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from taofw._cli.arguments import unknown
from taofw._errors import InputError
from taofw._options.declare import Flag
from taofw._options.describe import spell

_REQUIRED = inspect.Parameter.empty
_KINDS = (bool, int, float, str)


def parameters_of(function: Callable[..., Any]) -> dict[str, Flag]:
    """The parameters that can be given by name, under their spelling on the command line."""
    try:
        hints = typing.get_type_hints(function)
    except (NameError, TypeError):
        hints = {}
    return {
        _dashed(name): _flag(name, hints.get(name), parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def usage(function: Callable[..., Any]) -> str:
    """The parameters with their defaults, as they would be typed."""
    return " ".join(
        f"{name} {'VALUE' if flag.default is _REQUIRED else spell(flag.default)}"
        for name, flag in parameters_of(function).items()
    )


def bind(
    known: Mapping[str, Flag], given: Mapping[str, object], problem: str, others: Sequence[str]
) -> dict[str, object]:
    """The keyword arguments for `given`. `others` are the command's, which a typo may mean."""
    arguments: dict[str, object] = {}
    for spelling, value in given.items():
        name = _dashed(spelling[2:])
        negated = known.get(name.replace("--no-", "--", 1))
        if name in known:
            arguments[known[name].field] = _convert(known[name], value)
        elif negated is not None and negated.kind is bool and value is True:
            arguments[negated.field] = False
        else:
            raise unknown(f"parameter of {problem}", spelling, [*known, *others])
    for name, flag in known.items():
        if flag.default is _REQUIRED and flag.field not in arguments:
            raise InputError(f"{problem} needs {name} VALUE")
    return arguments


def _dashed(name: str) -> str:
    return "--" + name.replace("_", "-")


def _flag(name: str, hint: Any, default: object) -> Flag:
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        members = [member for member in typing.get_args(hint) if member is not type(None)]
        hint = members[0] if len(members) == 1 else object
    choices = typing.get_args(hint) if typing.get_origin(hint) is Literal else ()
    if hint is None and isinstance(default, bool | float | str):
        hint = type(default)  # An integer default does not say that fractions are wrong.
    words = choices if all(isinstance(word, str) and word.islower() for word in choices) else ()
    kind = str if words else hint if hint in (*_KINDS, Path) else object
    return Flag(name, (_dashed(name)[1:],), kind, words, "", default, "")


def _convert(flag: Flag, given: object) -> object:
    if flag.kind in _KINDS:
        return flag.convert(given)
    if given is True:
        raise InputError(f"-{flag.name} needs a value")
    if flag.kind is Path:
        return Path(str(given))
    try:
        return ast.literal_eval(str(given))
    except (ValueError, SyntaxError):
        return given
