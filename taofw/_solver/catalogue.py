"""All options of the core and the installed components, and the text of `-help`."""

from taofw._io.monitors.selection import MonitorOptions
from taofw._linalg.operator import SubsetOptions
from taofw._options.declare import Options
from taofw._options.describe import help_lines
from taofw._plugins.registry import Kind, registry
from taofw._plugins.setup import FactorizationChoice, SearchChoice
from taofw._problem.differences.options import DifferenceOptions
from taofw._solver.checkpoint.options import CheckpointOptions
from taofw._solver.choice import ChoiceOptions
from taofw._solver.tolerances import StoppingOptions

CORE_GROUPS: tuple[type[Options], ...] = (
    ChoiceOptions,
    StoppingOptions,
    MonitorOptions,
    DifferenceOptions,
    CheckpointOptions,
    SearchChoice,
    FactorizationChoice,
    SubsetOptions,
)
COMPONENT_KINDS = (
    Kind.METHOD,
    Kind.LINE_SEARCH,
    Kind.KSP,
    Kind.PRECONDITIONER,
    Kind.FACTORIZATION,
    Kind.MONITOR,
)


def summary(thing: object) -> str:
    """The first line of a docstring."""
    return (thing.__doc__ or "").strip().partition("\n")[0]


def all_groups() -> dict[type[Options], list[str]]:
    """Each options class, with the names of the components that read it."""
    groups: dict[type[Options], list[str]] = {group: [] for group in CORE_GROUPS}
    for kind in (Kind.PROBLEM_CLASS, *COMPONENT_KINDS):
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
