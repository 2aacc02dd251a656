"""Print docs/options.md from the option classes of the core and the installed plugins."""

from taofw._options.describe import markdown_rows
from taofw._solver.catalogue import all_groups, summary

INTRODUCTION = """\
# Options

Generated from the option classes by `make docs`. [api.md](api.md#options) says where options
come from and which source wins. `-help` and `taofw options METHOD` print the same facts.
A method may have defaults of its own for a component; `TaoView` shows the values that ran.

In place of a number, `default` leaves the value as it is without the option, and `decide` or
`determine` gives the method's own. An upper limit takes `unlimited`.
`PETSC_` may stand before each."""


def page() -> str:
    lines = [INTRODUCTION]
    for group, readers in all_groups().items():
        lines += ["", f"## {summary(group).removesuffix('.')}", ""]
        if readers:
            lines += ["Read by " + ", ".join(f"`{name}`" for name in readers) + ".", ""]
        lines += ["| Option | Default | Takes | Meaning |", "|---|---|---|---|"]
        lines += markdown_rows(group)
    return "\n".join(lines)


if __name__ == "__main__":
    print(page())
