"""One solver's view of the options, which remembers what was read so that none is ignored."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, TypeVar, cast

from taofw._options.database import Database
from taofw._options.declare import CURRENT, DETERMINE, Flag, Options, flags, is_word
from taofw._options.parse import Table

GroupT = TypeVar("GroupT", bound=Options)

# How the options of a KSP, of its preconditioner and of the solvers inside that begin.
PETSC_FAMILIES = ("ksp_", "pc_", "sub_", "mg_", "mat_", "fieldsplit_", "redundant_")


class OptionReader:
    """Looks an option up in the database, the solver's options, its settings and the defaults.

    The first that has it wins. Settings come from arguments and the manual's routines, and
    may be meant for a method that the command line replaced, so they alone may go unread.
    """

    def __init__(self, database: Database, prefix: str, own: Table, settings: Table) -> None:
        self.prefix = prefix
        self._database = database
        self.shared = {
            name.removeprefix(prefix): value
            for name, value in database.table.items()
            if name.startswith(prefix) or name == "help"
        }
        self.own = {name.removeprefix(prefix): value for name, value in own.items()}
        self._settings = dict(settings)
        self._defaults: Table = {}
        self._mentioned = set[str]().union(*self.layers)
        self._read: set[str] = {"help"}
        self.groups: dict[type[Options], Options] = {}

    @property
    def layers(self) -> tuple[Table, ...]:
        return self.shared, self.own, self._settings

    def fork(self) -> "OptionReader":
        """A reader that goes on from here, and whose reads leave this one as it is."""
        twin = copy.copy(self)
        twin._mentioned, twin._read, twin.groups = (
            {*self._mentioned},
            {*self._read},
            {**self.groups},
        )
        return twin

    def prefer(self, defaults: Mapping[str, object]) -> None:
        """Replace declared defaults in all later reads. The first preference for a name stands."""
        self._defaults = {**defaults, **self._defaults}
        self._mentioned.update(defaults)

    def read(self, group: type[GroupT]) -> GroupT:
        """An instance of `group` with the user's values."""
        values: dict[str, Any] = {}
        for flag in () if self._mentioned.isdisjoint(_names(cast(Any, group))) else flags(group):
            if not self._mentioned.isdisjoint(flag.names):
                self._mark_read(*flag.names)
                if (given := self._find(flag)) is not None:
                    values[flag.field] = flag.convert(given)
        result: GroupT = _instance(cast(Any, group), **values)
        self.groups[group] = result
        return result

    def given(self, *names: str) -> bool:
        """Whether the user set any of these options."""
        values = (layer[name] for layer in self.layers for name in names if name in layer)
        return any(not is_word(value, CURRENT, DETERMINE) for value in values)

    def mentions(self, family: str) -> bool:
        """Whether the user set any option whose name starts with `family`."""
        return any(name.startswith(family) for layer in self.layers for name in layer)

    def take_petsc_options(self, families: tuple[str, ...] = PETSC_FAMILIES) -> Table:
        """PETSc's linear solver options, without our prefix; the caller must pass them on."""
        merged = self.own | self.shared
        taken = {name: merged[name] for name in merged if name.startswith(families)}
        self._mark_read(*taken)
        return taken

    def unread(self, layer: Table) -> list[str]:
        return [name for name in layer if name not in self._read]

    def _find(self, flag: Flag) -> object:
        for layer in self.layers:
            given = _last_mention(flag, layer)
            if flag.is_word(given, DETERMINE):
                break
            if given is not None and not flag.is_word(given, CURRENT):
                return given
        return _last_mention(flag, self._defaults)

    def _mark_read(self, *names: str) -> None:
        self._read.update(names)
        if self.shared:
            self._database.used.update(self.prefix + name for name in names)


def _last_mention(flag: Flag, layer: Table) -> object:
    return next((layer[name] for name in reversed(layer) if name in flag.names), None)


@functools.cache
def _names(group: Any) -> frozenset[str]:
    return frozenset(name for flag in flags(group) for name in flag.names)


@functools.lru_cache(maxsize=256, typed=True)
def _instance(group: Any, /, **values: Any) -> Any:
    """Instances are frozen, and checking one takes a good share of a small solve."""
    return group(**values)
