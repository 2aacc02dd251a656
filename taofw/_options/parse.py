"""From command lines, strings, mappings and files to a table of option names and raw values."""

import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path

from taofw._errors import InputError, InputTypeError
from taofw._text import read_text

Table = dict[str, object]
OptionsLike = str | Mapping[str, object] | None

_NAME = re.compile(r"--?(?!(inf|infinity|nan)$)[a-z_]", re.IGNORECASE)


def parse_options(options: OptionsLike) -> Table:
    """The table for an `options=` argument."""
    if options is None:
        return {}
    if isinstance(options, str):
        return parse_words(_split(options, "options"), "options")
    if not isinstance(options, Mapping):
        raise InputTypeError(
            "options must be a string such as '-tao_max_its 50' or a mapping such as "
            f"{{'tao_max_its': 50}}, not {type(options).__name__}"
        )
    # None is how petsc4py spells a flag without a value.
    return _table((str(name), True if value is None else value) for name, value in options.items())


def parse_words(words: Iterable[str], source: str | None, parents: tuple[Path, ...] = ()) -> Table:
    """The table for split words. Without a `source` to blame, stray words are the program's."""
    pairs: list[tuple[str, object]] = []
    for word in words:
        if _NAME.match(word):
            name, equals, value = word.partition("=")
            pairs.append((name, value if equals else True))
        elif pairs and pairs[-1][1] is True:
            pairs[-1] = (pairs[-1][0], word)
        elif source is not None:
            raise InputError(f"{source}: {word!r} belongs to no option; names start with a dash")
    return _table(pairs, parents)


def parse_file(path: Path, parents: tuple[Path, ...] = ()) -> Table:
    """The table for an options file: options as on the command line, and # comments."""
    if path.resolve() in parents:
        raise InputError(f"{path}: this options file includes itself")
    table: Table = {}
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        source = f"{path}, line {number}"
        table |= parse_words(_split(line, source), source, (*parents, path.resolve()))
    return table


def _split(text: str, source: str) -> list[str]:
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split = True
    lexer.escape = ""  # Windows paths keep their backslashes.
    try:
        return list(lexer)
    except ValueError:
        raise InputError(f"{source}: a quotation mark is not closed") from None


def _table(pairs: Iterable[tuple[str, object]], parents: tuple[Path, ...] = ()) -> Table:
    table: Table = {}
    for spelling, value in pairs:
        name = spelling.lstrip("-").lower()
        if name != "options_file":
            table.pop(name, None)  # Keeps the order of last mention, which decides among aliases.
            table[name] = value
        elif value is True:
            raise InputError("-options_file needs a value: the path of the file")
        else:
            table |= parse_file(Path(str(value)).expanduser(), parents)
    return table
