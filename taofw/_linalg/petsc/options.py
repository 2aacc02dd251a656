"""A solver's options for PETSc's objects, which read only PETSc's global database.

They are laid over that database while PETSc looks, and taken out again, so solvers do not see
each other's options and the host's stay as they were.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping

from taofw._errors import InputError
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.shell import python_errors

_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
# The lines of PETSc's report that give a place or a link, and no cause.
_FRAME = re.compile(r"\w+\(\) at |See https?://")


@contextlib.contextmanager
def overlay(
    prefix: str, table: Mapping[str, object], used: set[str] | None = None
) -> Iterator[None]:
    """Within the block PETSc finds `table` under `prefix`. The names that it read join `used`."""
    database = require_petsc().Options(prefix or None)
    before = {name: database.getString(name, "") for name in table if database.hasName(name)}
    try:
        for name, value in table.items():
            database.delValue(name)  # Forgets whether it was read.
            database.setValue(name, None if value is True else value)
        yield
    finally:
        for name in table:
            if used is not None and require_petsc().Options().used(prefix + name):
                used.add(name)
            database.delValue(name)
        for name, text in before.items():
            database.setValue(name, text or None)
            database.hasName(name)  # Or PETSc would report it as unused at exit.


@contextlib.contextmanager
def blaming(prefix: str, table: Mapping[str, object], hint: str = "") -> Iterator[None]:
    """Turn PETSc's complaints into an `InputError` that shows the options in force."""
    foreign: list[BaseException] = []
    try:
        with python_errors(foreign):
            yield
    except require_petsc().Error as error:
        if foreign or error.ierr == _OUT_OF_MEMORY:
            raise
        report = str(error.__cause__ or error).splitlines()[1:]
        lines = (line.split("] ", 1)[-1].strip() for line in report)
        cause = ": ".join(line.rstrip(".") for line in lines if line and not _FRAME.match(line))
        words = (f"-{prefix}{name}" + ("" if v is True else f" {v}") for name, v in table.items())
        given = " ".join(words) or "its linear solver as it is set up"
        raise InputError(f"PETSc refuses {given}: {cause}{hint}") from error
