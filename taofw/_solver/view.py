"""The text of `TaoView`: the components that ran, their options, the result and the time."""

from taofw._options.describe import value_lines
from taofw._plugins.linear_solver import LINEAR_TIME
from taofw._problem.result import Result
from taofw._problem.routines import USER_TIME
from taofw._solver.assembly import Assembly


def view(assembly: Assembly, result: Result | None) -> str:
    space, options = assembly.problem.space, assembly.options
    ranks = f" on {space.ranks} ranks" if space.ranks > 1 else ""
    lines = [f"Solver for {space.size} variables{ranks}", "Components"]
    for label, part in assembly.parts:
        line, detail = "  " * (part._depth + 1) + label, part.describe()
        lines.append(f"{line} ({detail})" if detail else line)
    lines.append("Options")
    for group in options.groups.values():
        lines += [f"  {line}" for line in value_lines(group, options.prefix)]
    if result is not None:
        spent = {USER_TIME: 0.0, LINEAR_TIME: 0.0} | assembly.problem.counters.seconds
        spent["the rest"] = result.seconds - sum(spent.values())
        lines += [str(result), "Time"]
        lines += [
            f"  {account:18}{seconds:9.3f} s {seconds / result.seconds:5.0%}"
            for account, seconds in spent.items()
        ]
    return "\n".join(lines)
