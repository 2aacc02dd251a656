"""The start and the end of a program."""

import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from taofw._errors import TaoWarning
from taofw._linalg.petsc import runtime
from taofw._options.database import DATABASE
from taofw._solver.catalogue import help_text


def TaoInitialize(*arguments: Any, **keywords: Any) -> None:
    """`TaoInitialize([argc,] argv, file_name, help_message)`: fill the options database.

    The sources, later ones winning: `file_name`, or else `.petscrc` in the home and the current
    folder; PETSC_OPTIONS; `argv`, by default `sys.argv`. `-help` prints `help_message`, then
    every option.
    """
    has_argc = len(arguments) == 4 or (len(arguments) > 0 and isinstance(arguments[0], int))
    _initialize(*arguments[has_argc:], **keywords)


def _initialize(
    argv: Sequence[object] | str | None = None,
    file_name: str | os.PathLike[str] | None = None,
    help_message: str | None = None,
) -> None:
    given = shlex.split(argv) if isinstance(argv, str) else sys.argv if argv is None else argv
    words = [str(word) for word in given]
    DATABASE.fill(words, file_name)
    runtime.start(words)
    if "help" in DATABASE.table and runtime.world_rank() == 0:
        print(f"{help_message}\n\n{help_text()}" if help_message else help_text(), flush=True)


def TaoFinalize() -> None:
    """Empty the options database, warning of options that no solver read."""
    unused, first_rank = DATABASE.unused(), runtime.world_rank() == 0
    DATABASE.clear()
    runtime.finish()
    if unused and first_rank:
        names = ", ".join(f"-{name}" for name in unused)
        warnings.warn(f"no solver read these options: {names}", TaoWarning, stacklevel=2)
