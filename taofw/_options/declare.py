"""A component's options are one frozen attrs class: flags, checks and help all come from it."""

import functools
import math
import numbers
import os
import typing
from typing import Any, ClassVar, Literal, TypeVar

import attrs

from taofw._errors import InputError, nearest
from taofw._text import parse_number

T = TypeVar("T")

# PETSc's words for numbers, which may have PETSC_ in front (petscsys.h).
CURRENT = ("default",)
"""Leaves the value as it is without this option."""
DETERMINE = ("decide", "determine")
"""Asks for the method's own value."""
_UNLIMITED = ("unlimited",)
_MOST_COUNTED = 2**31 - 1  # The largest count that a PETSc with 32-bit integers takes.

# The words that PETSc takes for a truth value.
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def option(default: T, help: str, *, within: str = "", aliases: tuple[str, ...] = ()) -> T:
    """Declare a field of an `Options` class.

    `within` is an interval such as "(0, 1]"; `aliases` are other whole names, without the dash.
    """
    metadata = {"help": help, "within": within, "aliases": aliases}
    return attrs.field(default=default, metadata=metadata)


@attrs.frozen
class Options:
    """Base of option classes. The field `vectors` under prefix `tao_lmm` is `-tao_lmm_vectors`.

    A field is a bool, int, float, str or Literal of words, any of them optionally None.
    """

    prefix: ClassVar[str] = "tao"

    def __attrs_post_init__(self) -> None:
        for flag in flags(type(self)):
            if (value := getattr(self, flag.field)) is not flag.default:
                flag.check(value)
        self.check()

    def check(self) -> None:
        """Override to refuse combinations of values, with an `InputError`."""

    def require_ascending(self, *fields: str) -> None:
        """Refuse the values of `fields` unless each is at most the next."""
        values = [getattr(self, field) for field in fields]
        if values != sorted(values):
            order = " <= ".join(f"-{self.prefix}_{field}" for field in fields)
            raise InputError(f"options must satisfy {order}, but they are {values}")


@attrs.frozen
class Flag:
    """One option as the user meets it."""

    field: str
    names: tuple[str, ...]
    kind: type
    choices: tuple[str, ...]
    within: str
    default: object
    help: str

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def accepts(self) -> str:
        if self.choices:
            return ", ".join(self.choices)
        noun = {bool: "true or false", int: "an integer", float: "a number", str: "text"}[self.kind]
        return f"{noun} in {self.within}" if self.within else noun

    def is_word(self, given: object, *meanings: tuple[str, ...]) -> bool:
        """Whether this takes a number, and `given` is one of these words of PETSc's for one."""
        return self.kind in (int, float) and is_word(given, *meanings)

    def convert(self, given: object) -> object:
        """The typed value of what the user gave; a flag without a value arrives as True."""
        if given is True and self.kind is not bool:
            raise InputError(f"-{self.name} needs a value: {self.accepts}")
        if self.is_word(given, CURRENT, DETERMINE):
            return self.default
        try:
            value = self._parse(given)
        except (ValueError, KeyError, OverflowError):
            raise self._refusal(given) from None
        self.check(value)
        return value

    def check(self, value: Any) -> None:
        if value is None:
            return
        if self.choices and value not in self.choices:
            raise self._refusal(value)
        if self.kind in (int, float) and not _contains(self.within or "[-inf, inf]", value):
            raise self._refusal(value)

    def _parse(self, given: object) -> object:
        if self.kind is bool:
            return _TRUTH[str(given).lower()]
        if self.kind is str and isinstance(given, str | os.PathLike):
            return str(given).lower() if self.choices else os.fspath(given)
        if self.kind is str or isinstance(given, bool):
            raise ValueError
        # Of a tolerance or a factor, unlike an upper limit, "unlimited" could mean either end.
        if is_word(given, _UNLIMITED) and "max" in self.field:
            return _MOST_COUNTED if self.kind is int else math.inf
        number = float(given) if isinstance(given, numbers.Real) else parse_number(str(given))
        if self.kind is int and number != math.floor(number):
            raise ValueError
        return self.kind(number)

    def _refusal(self, given: object) -> InputError:
        guess = nearest(str(given), self.choices)
        hint = f"; did you mean {guess}?" if guess else ""
        return InputError(f"-{self.name} takes {self.accepts}, not {given!r}{hint}")


def is_word(given: object, *meanings: tuple[str, ...]) -> bool:
    """Whether `given` is one of these words of PETSc's for a number."""
    word = given.lower().removeprefix("petsc_") if isinstance(given, str) else None
    return any(word in words for words in meanings)


def is_true(given: object) -> bool:
    return _TRUTH.get(str(given).lower(), False)


def flags(group: type[Options]) -> tuple[Flag, ...]:
    """The flags that an options class declares."""
    return _cached_flags(typing.cast(Any, group))


@functools.cache
def _cached_flags(group: Any) -> tuple[Flag, ...]:
    hints = typing.get_type_hints(group)
    return tuple(_flag(group.prefix, field, hints[field.name]) for field in attrs.fields(group))


def _flag(prefix: str, field: Any, hint: Any) -> Flag:
    if type(None) in typing.get_args(hint):
        hint = typing.get_args(hint)[0]
    choices = typing.get_args(hint) if typing.get_origin(hint) is Literal else ()
    return Flag(
        field=field.name,
        names=(f"{prefix}_{field.name}", *field.metadata.get("aliases", ())),
        kind=str if choices else hint,
        choices=choices,
        within=field.metadata.get("within", ""),
        default=field.default,
        help=field.metadata.get("help", ""),
    )


@functools.cache
def _ends(interval: str) -> tuple[float, ...]:
    return tuple(float(end) for end in interval[1:-1].split(","))


def _contains(interval: str, value: float) -> bool:
    low, high = _ends(interval)
    above = value >= low if interval[0] == "[" else value > low
    below = value <= high if interval[-1] == "]" else value < high
    return above and below
