"""Option classes as text for `-help`, `TaoView` and the docs."""

from taofw._options.declare import Flag, Options, flags


def spell(value: object) -> str:
    """A value as it is typed on the command line."""
    if value is None:
        return "unset"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def help_lines(group: type[Options], prefix: str = "") -> list[str]:
    return [
        f"  -{prefix}{flag.name} <{spell(flag.default)}>: {_explain(flag)} ({flag.accepts})"
        for flag in flags(group)
    ]


def value_lines(options: Options, prefix: str = "") -> list[str]:
    """The options that have a value, as they would be typed."""
    values = ((flag.name, getattr(options, flag.field)) for flag in flags(type(options)))
    return [f"-{prefix}{name} {spell(value)}" for name, value in values if value is not None]


def markdown_rows(group: type[Options]) -> list[str]:
    cells = (
        (f"`-{flag.name}`", spell(flag.default), flag.accepts, _explain(flag))
        for flag in flags(group)
    )
    return ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in cells]


def _explain(flag: Flag) -> str:
    return flag.help + "".join(f"; also -{alias}" for alias in flag.names[1:])
