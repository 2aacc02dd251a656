"""`taofw list`, `taofw options` and `--help`."""

import contextlib
import inspect
from typing import Any

from taofw._cli import problems
from taofw._cli.arguments import Request, unknown
from taofw._cli.parameters import usage
from taofw._cli.table import table_lines
from taofw._errors import TaoError, nearest
from taofw._io.files.output import json_text
from taofw._options.describe import help_lines, spell
from taofw._plugins.registry import FAMILIES, Entry, Kind, install_advice, registry
from taofw._solver.catalogue import COMPONENT_KINDS, help_text, summary
from taofw._solver.loading import class_for
from taofw._solver.tolerances import StoppingOptions

_HEADINGS = {
    Kind.METHOD: "Methods",
    Kind.LINE_SEARCH: "Line searches",
    Kind.KSP: "KSPs",
    Kind.PRECONDITIONER: "Preconditioners",
    Kind.FACTORIZATION: "Factorizations",
    Kind.MONITOR: "Monitors",
    Kind.PROBLEM_CLASS: "Problem classes",
    Kind.PROBLEM: "Problems",
}


def installed(request: Request) -> str:
    found = {
        heading: [_facts(entry) for entry in registry().entries(kind)]
        for kind, heading in _HEADINGS.items()
    }
    if request.json:
        return json_text({heading.lower().replace(" ", "_"): found[heading] for heading in found})
    lines = []
    for heading, parts in found.items():
        lines += [heading, *(f"  {line}" for line in _section(parts)), ""]
    return "\n".join(lines).rstrip()


def options_of(name: str) -> str:
    """The options of the components called `name`, or all."""
    if not name:
        return help_text()
    kinds = [kind for kind in COMPONENT_KINDS if _offers(kind, name)]
    if not kinds and not any(name.lower().removeprefix("tao_") in f for f in FAMILIES.values()):
        known = [entry for kind in COMPONENT_KINDS for entry in registry().names(kind)]
        as_method = Kind.METHOD.canonical(name)
        meant = name if nearest(name, known) or not nearest(as_method, known) else as_method
        raise unknown("method or component", meant, list(dict.fromkeys(known)))
    lines = []
    for kind in kinds or [Kind.METHOD]:
        entry = registry().find(kind, name)
        part = entry.load()
        lines += [f"{entry.name}, a {kind.noun} from {entry.package}: {summary(part)}"]
        for group in part.option_classes:
            lines += ["", summary(group), *help_lines(group)]
        if not part.option_classes:
            lines += ["It has no options of its own."]
        if defaults := getattr(part, "defaults", None):
            lines += ["", "Its own defaults for other options:"]
            lines += [f"  -{option} {spell(value)}" for option, value in defaults.items()]
        if kind is Kind.METHOD:
            lines += ["", summary(StoppingOptions), *help_lines(StoppingOptions)]
        lines += [""]
    return "\n".join([*lines, "`taofw options` alone shows those of the core and all components."])


def help_for(request: Request) -> str:
    blocks = [request.help.rstrip()]
    if request.subject and request.command in ("solve", "compare"):
        with contextlib.redirect_stdout(None):
            found = problems.find(request.subject)
        if callable(found):
            blocks += [f"{request.subject} {usage(found)}", inspect.getdoc(found) or ""]
    if request.all_options:
        blocks += [help_text()]
    return "\n\n".join(filter(None, blocks))


def _offers(kind: Kind, name: str) -> bool:
    return kind.canonical(name.rpartition("/")[2]) in registry().names(kind)


def _facts(entry: Entry) -> dict[str, str]:
    facts = {"name": entry.name, "package": entry.package}
    try:
        part = entry.load()
        return facts | _requirements(entry, part) | {"summary": summary(part)}
    except (TaoError, AttributeError, TypeError) as error:  # One faulty part hides no other.
        return facts | {"summary": f"Not usable: {error}"}


def _requirements(entry: Entry, part: Any) -> dict[str, str]:
    if entry.kind is Kind.PROBLEM:
        return {"parameters": usage(part)}
    if entry.kind is not Kind.METHOD:
        return {}
    return dict(zip(("solves", "needs"), class_for(part).describe(part), strict=True))


def _section(parts: list[dict[str, str]]) -> list[str]:
    if not parts:
        return [f"none: {install_advice(*FAMILIES)}"]
    columns = [name for name in max(parts, key=len) if name != "parameters"]
    rows = [columns] if "needs" in columns else []
    for facts in parts:
        rows.append([facts.get(column, "") for column in columns])
        if facts.get("parameters"):
            rows.append([""] * (len(columns) - 1) + ["  " + facts["parameters"]])
    return table_lines(rows)
