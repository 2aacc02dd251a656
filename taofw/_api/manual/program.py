"""The start and the end of a program."""

import os
import shlex
import sys
import warnings
from collections.abc import Sequence

from taofw._errors import TaoWarning
from taofw._linalg.petsc import runtime
from taofw._options.database import DATABASE
from taofw._solver.catalogue import help_text


def TaoInitialize(
    argv: Sequence[str] | str | None = None,
    file_name: str | os.PathLike[str] | None = None,
    help_message: str | None = None,
) -> None:
    """Fill the options database, which every solver then reads.

    The sources, later ones winning: `file_name`, or else `.petscrc` in the home and the current
    folder; PETSC_OPTIONS; `argv`, by default `sys.argv`. `-help` prints `help_message`, then
    every option.
    """
    words = shlex.split(argv) if isinstance(argv, str) else list(sys.argv if argv is None else argv)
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
