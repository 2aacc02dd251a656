"""All options of the core and the installed components: for help, and for exact complaints."""

import warnings

from taofw._checkpoint.options import CheckpointOptions
from taofw._components.setup import SearchChoice
from taofw._errors import InputError, TaoWarning, nearest
from taofw._linalg.operator import SubsetOptions
from taofw._monitors.selection import MonitorOptions
from taofw._options.declare import Flag, Options, flags
from taofw._options.describe import help_lines
from taofw._options.reader import PETSC_FAMILIES, OptionReader
from taofw._problem.differences import DifferenceOptions
from taofw._registry.registry import Kind, registry
from taofw._solver.choice import ChoiceOptions
from taofw._solver.convergence import StoppingOptions

CORE_GROUPS: tuple[type[Options], ...] = (
    ChoiceOptions,
    StoppingOptions,
    MonitorOptions,
    DifferenceOptions,
    CheckpointOptions,
    SearchChoice,
    SubsetOptions,
)
COMPONENT_KINDS = (Kind.METHOD, Kind.LINE_SEARCH, Kind.KSP, Kind.PRECONDITIONER, Kind.MONITOR)


def summary(thing: object) -> str:
    """The first line of a docstring."""
    return (thing.__doc__ or "").strip().partition("\n")[0]


def all_groups() -> dict[type[Options], list[str]]:
    """Each options class, with the names of the components that read it."""
    groups: dict[type[Options], list[str]] = {group: [] for group in CORE_GROUPS}
    for kind in COMPONENT_KINDS:
        for entry, part in registry().loadable(kind):
            for group in getattr(part, "option_classes", ()):
                groups.setdefault(group, []).append(entry.name)
    return groups


def help_text(prefix: str = "") -> str:
    lines = [
        f"Installed {kind.noun}: {', '.join(registry().names(kind))}" for kind in COMPONENT_KINDS
    ]
    for group, readers in all_groups().items():
        used_by = f" [{', '.join(readers)}]" if readers else ""
        lines += ["", summary(group) + used_by, *help_lines(group, prefix)]
    return "\n".join(lines)


def refuse_misspelt(options: OptionReader) -> dict[str, tuple[type[Options], Flag, list[str]]]:
    """Refuse options that no installed component has; tell the class and readers of the others."""
    own = [name for name in options.unread(options.own) if not name.startswith(PETSC_FAMILIES)]
    # The database also serves PETSc and the program itself.
    shared = [name for name in options.unread(options.shared) if name.startswith("tao_")]
    if not own and not shared:
        return {}
    known = {
        name: (group, flag, readers)
        for group, readers in all_groups().items()
        for flag in flags(group)
        for name in flag.names
    }
    for name in (*own, *shared):
        if name not in known:
            guess = nearest(name, known)
            hint = f"did you mean -{options.prefix}{guess}?" if guess else "-help lists them all"
            raise InputError(f"there is no option -{options.prefix}{name}; {hint}")
    return known


def refuse_unread(options: OptionReader, method: str) -> None:
    """Refuse what is misspelt, and what was given to this solver alone and is not for its method.

    An option of the method itself that another choice has switched off earns only a warning.
    """
    known = refuse_misspelt(options)
    for name in options.unread(options.own):
        if name not in known:
            raise InputError(
                f"-{name} has no effect on {method} as it is set up: "
                "it is for the KSP or the preconditioner called petsc"
            )
        group, flag, readers = known[name]
        if method not in readers:
            hint = f"; it is read by {', '.join(readers)}" if readers else ""
            raise InputError(f"-{name} has no effect on {method} as it is set up{hint}")
        flag.convert(options.own[name])
        warnings.warn(
            f"-{name} has no effect on {method} with its other options as they are. "
            f"It belongs to: {summary(group)}",
            TaoWarning,
            stacklevel=2,
        )
