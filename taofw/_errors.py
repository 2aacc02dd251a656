"""The errors and the warning that taofw raises."""

import difflib
from collections.abc import Iterable


class TaoError(Exception):
    """Base of every error that taofw raises."""


class InputError(TaoError, ValueError):
    """An argument, option or file holds a value that cannot be used."""


class InputTypeError(TaoError, TypeError):
    """An argument is of a type that cannot be used."""


class SensitivityError(TaoError):
    """A solution has no derivative, or none that can be trusted."""


class TaoWarning(UserWarning):
    """A plugin or an option is amiss, but the work can go on."""


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely misspells."""
    stems = {_stem(candidate): candidate for candidate in sorted(known)}
    matches = difflib.get_close_matches(_stem(name), stems, n=1, cutoff=0.65)
    return stems[matches[0]] if matches else None


def _stem(name: str) -> str:
    # The start that nearly all names share would make any two look alike.
    return name.lstrip("-").removeprefix("tao_")
