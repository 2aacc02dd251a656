"""From command lines, strings, mappings and files to a table of option names and raw values."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from taofw._errors import InputError, InputTypeError
from taofw._text import DASHES, UNDECODED, parse_number, read_text

Table = dict[str, object]
OptionsLike = str | Mapping[str, object] | None

_NAME = re.compile(rf"[-{DASHES}]{{1,2}}(?=[a-z_])", re.IGNORECASE)
_QUOTED = re.compile("\"[^\"]*\"|'[^']*'|[“„][^“”]*[“”]|‘[^’]*’")
# A backslash escapes nothing, so that Windows paths keep theirs.
_WORD = re.compile(rf"#.*|(?:{_QUOTED.pattern}|[^\s;#]|#(?=\S))+")
_COMMENT_LINE = re.compile(r"\s*(?:[#%!;]|//)")
# Tells an option that lacks its dash from a title.
_LIKE_AN_OPTION = re.compile(
    rf"\W*\w+_\w+\W*(?:[\s=:;,]+\S+\s*)?(?:#.*)?$|.*(?:\b(?:tao|ksp|pc)_|(?<!\S){_NAME.pattern})",
    re.IGNORECASE,
)
_MAX_NESTING = 16  # Beyond any real use, and well within Python's limit on recursion.


class _NameInFile(str):
    """An option's name that remembers where it was written."""

    source: str


def is_name(word: str) -> bool:
    """Whether `word` names an option, as opposed to being a value such as -1 or -inf."""
    if not _NAME.match(word):
        return False
    try:
        parse_number(word)
    except ValueError:
        return True
    return False


def merge(*tables: Table) -> Table:
    """One table, in which the last mention wins and comes last; that decides among aliases."""
    merged: Table = {}
    for table in tables:
        _update(merged, table)
    return merged


def located(error: InputError, *tables: Table) -> InputError:
    """`error`, with the file and line in front if the first option that it names is from a file."""
    names = {name: name for name in merge(*tables)}
    mentioned = (names.get(word) for word in re.findall(r"(?<![\w-])-(\w+)", str(error)))
    name = next(filter(None, mentioned), None)
    if isinstance(name, _NameInFile) and not str(error).startswith(name.source):
        return InputError(f"{name.source}: {error}")
    return error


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
    return _table(
        (str(name), True if value is None else value, None) for name, value in options.items()
    )


def parse_words(words: Iterable[str], source: str | None) -> Table:
    """The table for split words. Without a `source` to blame, stray words are the program's."""
    return _table((name, value, None) for name, value in _pairs(words, source))


def parse_file(path: Path, parents: tuple[Path, ...] = ()) -> Table:
    """The table for an options file: a title, comments, and options as on the command line."""
    if path.resolve() in parents:
        raise InputError(f"{path}: this options file includes itself")
    if len(parents) >= _MAX_NESTING:
        raise InputError(f"{path}: options files include each other more than {_MAX_NESTING} deep")
    return _table(_file_entries(path), (*parents, path.resolve()))


def _file_entries(path: Path) -> Iterator[tuple[str, object, str]]:
    title, started = "", False
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        source = f"{path}, line {number}"
        if _COMMENT_LINE.match(line) or not line.strip():
            continue
        if not started and not _LIKE_AN_OPTION.match(line):
            title = title or source
            continue
        words, started = _split(line, source), True
        if any(UNDECODED in word for word in words):
            raise InputError(f"{source}: has a letter that is not UTF-8; save the file as UTF-8")
        for name, value in _pairs(words, source):
            yield name, value, source
    if title and not started:
        raise InputError(f"{title}: holds text but no option; names start with a dash, comments #")


def _split(text: str, source: str) -> list[str]:
    words = [word for word in _WORD.findall(text) if not word.startswith("#")]
    if any(re.search("[\"']", _QUOTED.sub("", word)) for word in words):
        raise InputError(f"{source}: a quotation mark is not closed")
    return [_QUOTED.sub(lambda quoted: quoted[0][1:-1], word) for word in words]


def _pairs(words: Iterable[str], source: str | None) -> list[tuple[str, object]]:
    pairs: list[tuple[str, object]] = []
    for word in words:
        if is_name(word):
            name, equals, value = word.partition("=")
            pairs.append((name, value if equals and value else True))
        elif pairs and pairs[-1][1] is True:
            if word != "=":
                pairs[-1] = (pairs[-1][0], word)
        elif source is not None:
            raise InputError(
                f"{source}: {word!r:.60} belongs to no option; names start with a dash, "
                "and a value with spaces needs quotation marks"
            )
    return pairs


def _table(
    entries: Iterable[tuple[str, object, str | None]], parents: tuple[Path, ...] = ()
) -> Table:
    table: Table = {}
    prefixes: list[str] = []
    for spelling, value, source in entries:
        name, where = spelling.lstrip("-" + DASHES).lower(), f"{source}: " if source else ""
        if name in ("options_file", "prefix_push") and value is True:
            raise InputError(f"{where}-{name} needs a value")
        if name == "options_file":
            try:
                _update(table, parse_file(Path(str(value)).expanduser(), parents))
            except InputError as error:
                raise InputError(f"{where}{error}") from None
        elif name == "prefix_push":
            prefixes.append(str(value).lower())
        elif name == "prefix_pop":
            if not prefixes:
                raise InputError(f"{where}-prefix_pop has no -prefix_push before it")
            prefixes.pop()
        else:
            _update(table, {_remembering("".join(prefixes) + name, source): value})
    return table


def _remembering(name: str, source: str | None) -> str:
    if source is None:
        return name
    placed = _NameInFile(name)
    placed.source = source
    return placed


def _update(table: Table, later: Table) -> None:
    for name, value in later.items():
        table.pop(name, None)
        table[name] = value
