"""From command lines, strings, mappings and files to a table of option names and raw values."""

import os
import platform
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import attrs

from taofw._errors import InputError, InputTypeError
from taofw._options import yaml_format
from taofw._text import DASHES, UNDECODED, parse_number, read_text

Table = dict[str, object]
OptionsLike = str | Mapping[str, object] | None

_NAME = re.compile(rf"[-{DASHES}]{{1,2}}(?=[a-z_])", re.IGNORECASE)
_QUOTED = re.compile("\"[^\"]*\"|'[^']*'|[“„][^“”]*[“”]|‘[^’]*’")
# A backslash escapes nothing, so that Windows paths keep theirs.
_WORD = re.compile(rf"#.*|(?:{_QUOTED.pattern}|[^\s;#]|#(?=\S))+")
# In a file, # begins a comment also within a word, as in PETSc; but run#1.csv is a file's name.
_UP_TO_COMMENT = re.compile(
    rf"(?:(?<!\w)(?:{_QUOTED.pattern})|[^#]|(?<=\S)#(?=\S*\.[A-Za-z]\w*(?:\s|$)))*"
)
# One option, whose value has a semicolon or an apostrophe inside: PETSc takes these as they are.
_LITERAL_VALUE = re.compile(r"""\s*(--?\w+)\s+([^\s"';]+(?:[';]\w[^\s"';]*)+)\s*""")
_ALIAS_LINE = re.compile(rf"\s*alias\s+{_NAME.pattern}", re.IGNORECASE)
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_NEED_A_VALUE = ("options_file", "options_file_yaml", "options_string_yaml", "prefix_push")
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


class _TableWithAliases(dict[str, object]):
    """A table from files with `alias` lines, which also hold for the tables merged after it."""

    aliases: dict[str, str]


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
    merged = _Reading()
    for table in tables:
        for name, value in table.items():
            merged.set(name, value)
        merged.aliases = getattr(table, "aliases", {}) | merged.aliases
    return merged.result()


def unaliased(table: Table, earlier: Table) -> Table:
    """`table` in the names that the `alias` lines behind `earlier` give its options."""
    return merge(_Reading(aliases=getattr(earlier, "aliases", {})).result(), table)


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


def parse_file(path: Path) -> Table:
    """The table for an options file: YAML, or a title, comments and options as in a command."""
    return _table([("options_file", path, None)])


def _file_entries(text: str, path: Path) -> tuple[list[yaml_format.Entry], dict[str, str]]:
    """The options of a file, and its aliases."""
    entries: list[yaml_format.Entry] = []
    aliases: dict[str, str] = {}
    title, started = "", False
    for number, line in enumerate(text.split("\n"), start=1):
        source = f"{path}, line {number}"
        if _COMMENT_LINE.match(line) or not line.strip():
            continue
        if not started and not _LIKE_AN_OPTION.match(line):
            title = title or source
            continue
        words, started = _words_of_line(line, source), True
        if not _ALIAS_LINE.match(line):
            entries += [(name, value, source) for name, value in _pairs(words, source)]
        elif len(words) == 3 and is_name(words[2]):
            aliases.setdefault(_bare(words[1]), _bare(words[2]))
        else:
            raise InputError(f"{source}: an alias is written alias -new_name -usual_name")
    if title and not started:
        raise InputError(f"{title}: holds text but no option; names start with a dash, comments #")
    return entries, aliases


def _words_of_line(line: str, source: str) -> list[str]:
    line = next(_UP_TO_COMMENT.finditer(line))[0]
    if UNDECODED in line:
        raise InputError(f"{source}: has a letter that is not UTF-8; save the file as UTF-8")
    literal = _LITERAL_VALUE.fullmatch(line)
    return list(literal.groups()) if literal else _split(line, source)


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


def _table(entries: Iterable[tuple[str, object, str | None]]) -> Table:
    reading = _Reading()
    reading.insert(entries)
    return reading.result()


@attrs.define
class _Reading:
    """The options so far. As in PETSc, prefixes and aliases reach into the files they include."""

    table: Table = attrs.Factory(dict)
    aliases: dict[str, str] = attrs.Factory(dict)
    prefixes: list[str] = attrs.Factory(list)
    open_files: list[Path] = attrs.Factory(list)

    def result(self) -> Table:
        if not self.aliases:
            return self.table
        table = _TableWithAliases(self.table)
        table.aliases = self.aliases
        return table

    def set(self, name: str, value: object) -> None:
        if name in self.aliases:
            name = _remembering(self.aliases[name], getattr(name, "source", None))
        self.table.pop(name, None)
        self.table[name] = value

    def insert(self, entries: Iterable[tuple[str, object, str | None]]) -> None:
        for spelling, value, source in entries:
            name, where = _bare(spelling), f"{source}: " if source else ""
            if name in _NEED_A_VALUE and value is True:
                raise InputError(f"{where}-{name} needs a value")
            if name in ("options_file", "options_file_yaml"):
                try:
                    self._include(_expanded(str(value)), is_yaml=name.endswith("yaml"))
                except InputError as error:
                    raise InputError(f"{where}{error}") from None
            elif name == "options_string_yaml":
                self.insert(yaml_format.entries(str(value), f"{where}-{name}"))
            elif name == "prefix_push":
                self.prefixes.append(str(value).lower())
            elif name == "prefix_pop":
                if not self.prefixes:
                    raise InputError(f"{where}-prefix_pop has no -prefix_push before it")
                self.prefixes.pop()
            else:
                self.set(_remembering("".join(self.prefixes) + name, source), value)

    def _include(self, name: str, *, is_yaml: bool) -> None:
        path = Path(os.path.expanduser(name.removesuffix(":yaml")))
        if path.resolve() in self.open_files:
            raise InputError(f"{path}: this options file includes itself")
        if len(self.open_files) >= _MAX_NESTING:
            raise InputError(f"{path}: files include each other more than {_MAX_NESTING} deep")
        text = read_text(path)
        if is_yaml or name.endswith(":yaml") or yaml_format.recognizes(name, text):
            entries = yaml_format.entries(text, str(path))
        else:
            entries, aliases = _file_entries(text, path)
            self.aliases = aliases | self.aliases  # The first alias of a name stands.
        self.open_files.append(path.resolve())
        self.insert(entries)
        self.open_files.pop()


def _expanded(file_name: str) -> str:
    """With ${NAME} replaced, for an environment variable or one of PETSc's own names."""
    known = {
        "HOMEDIRECTORY": "~",
        "WORKINGDIRECTORY": ".",
        "HOSTNAME": platform.node(),
        "USERNAME": os.environ.get("USER", ""),
        **os.environ,
    }
    return _VARIABLE.sub(lambda variable: known.get(variable[1], variable[0]), file_name)


def _bare(name: str) -> str:
    return name.lstrip("-" + DASHES).lower()


def _remembering(name: str, source: str | None) -> str:
    if source is None:
        return name
    placed = _NameInFile(name)
    placed.source = source
    return placed
