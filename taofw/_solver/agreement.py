"""How a bad argument on one rank comes to be raised on all.

A solver learns its communicator only from the data of a solve, and a rank that raised before then
would leave the others waiting. So in a job of several ranks a refusal is held back, and each solve
begins with a meeting, at which the ranks exchange their refusals and their options.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from taofw._errors import InputError, TaoError
from taofw._linalg.petsc import runtime
from taofw._options.reader import PETSC_FAMILIES, OptionReader

_ONLY_PRINT = ("tao_view", "help")  # These send no message, so one rank alone may have them.
_MAY_DIFFER = ("tao_history", "tao_max_time")  # The first rank writes, and limits are reduced.
_UNSET = "not given"


@attrs.frozen
class Stance:
    """What one rank brings to the meeting."""

    refusal: Exception | None = None
    choices: Mapping[str, str] = attrs.Factory(dict)
    """All that must be the same on every rank, as text."""
    observes: bool = False


@contextlib.contextmanager
def holding_back(refusals: list[TaoError], comm: Any = None) -> Iterator[None]:
    """A block whose refusal joins `refusals`, unless no other rank can come to wait for this."""
    try:
        yield
    except TaoError as error:
        if runtime.is_alone(comm):
            raise
        refusals.append(error)


@contextlib.contextmanager
def refusing_together(*data: object) -> Iterator[None]:
    """A block just before a solve of `data`: if it fails, this rank still comes to the meeting."""
    try:
        yield
    except Exception as error:
        meet(data, Stance(error))
        raise


def choices_of(options: OptionReader) -> dict[str, str]:
    """The options in force, less those of the host program."""
    shared = {
        name: value
        for name, value in options.shared.items()
        if name.startswith(("tao_", *PETSC_FAMILIES))
    }
    _, own, settings = options.layers
    return {
        f"-{name}": "given" if name in _MAY_DIFFER else str(value)
        for name, value in (settings | own | shared).items()
        if name not in _ONLY_PRINT
    }


def meet(data: Iterable[object], mine: Stance) -> list[Stance]:
    """The stances of all ranks that hold `data`, unless one has a refusal or they disagree."""
    comm = runtime.spanned_by(data)
    stances = [mine] if comm is None else comm.allgather(_portable(mine))
    if mine.refusal is not None:
        raise mine.refusal
    for rank, stance in enumerate(stances):
        if stance.refusal is not None:
            stance.refusal.add_note(f"Raised on rank {rank}.")
            raise stance.refusal
    first = stances[0].choices
    for rank, stance in enumerate(stances):
        for name in sorted({*first, *stance.choices}):
            here, there = first.get(name, _UNSET), stance.choices.get(name, _UNSET)
            if here.lower() != there.lower():
                raise InputError(
                    f"{name} is {here} on rank 0 but {there} on rank {rank}: "
                    "give every rank the same method, tolerances and options"
                )
    return stances


def _portable(stance: Stance) -> Stance:
    """Only our own errors are sure to survive pickling."""
    if stance.refusal is None or isinstance(stance.refusal, TaoError):
        return stance
    return Stance(InputError(f"{type(stance.refusal).__name__}: {stance.refusal}"))
