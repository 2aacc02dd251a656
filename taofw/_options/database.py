"""The options database that `TaoInitialize` fills: the library's only process-wide setting."""

import os
from collections.abc import Sequence
from pathlib import Path

import attrs

from taofw._options.parse import Table, merge, parse_file, parse_options, parse_words


@attrs.define
class Database:
    """Options for every solver of the program, and which of them some solver has read."""

    table: Table = attrs.Factory(dict)
    used: set[str] = attrs.Factory(set)

    def fill(self, words: Sequence[str], file: str | os.PathLike[str] | None) -> None:
        """Read the options file, PETSC_OPTIONS and the command line; the later one wins."""
        given = parse_words(words, None)
        skip = str(given.pop("skip_petscrc", False)).lower() in ("true", "yes", "on", "1")
        if file is not None:
            files = [Path(file).expanduser()]
        else:
            usual = (Path.home() / ".petscrc", Path(".petscrc"), Path("petscrc"))
            files = [path for path in usual if path.is_file() and not skip]
        environment = parse_options(os.environ.get("PETSC_OPTIONS"))
        if in_yaml := os.environ.get("PETSC_OPTIONS_YAML"):
            environment = merge(environment, parse_options({"options_string_yaml": in_yaml}))
        self.table = merge(*map(parse_file, files), environment, given)
        self.used = set()

    def clear(self) -> None:
        self.table, self.used = {}, set()

    def unused(self) -> list[str]:
        """The options that are meant for us and that no solver has read."""
        return [name for name in self.table if "tao_" in name and name not in self.used]


DATABASE = Database()
