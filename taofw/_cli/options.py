"""The command line's options: they outrank those of the environment, and each must take effect."""

import importlib.util
import re
import sys

from taofw._cli.arguments import Request
from taofw._errors import InputError
from taofw._linalg.petsc import runtime
from taofw._options.database import DATABASE
from taofw._options.parse import Table, located, merge, parse_words, unaliased
from taofw._options.reader import PETSC_FAMILIES

# For a solver that a model creates, which reads them only while the solve runs.
_PREFIXED = re.compile(r"\w+_(?:tao|ksp|pc|snes)_")
# PETSc reads its other global options when it starts.
_READ_AT_EXIT = ("options_left", "options_view", "citations", "get_total_flops")


class CommandOptions:
    """Fills the options database, and starts PETSc if an option can only be meant for it."""

    def __init__(self, request: Request) -> None:
        named = {"tao_method": request.method, "tao_gatol": request.tol, "tao_gttol": request.rtol}
        arguments: Table = {name: value for name, value in named.items() if value is not None}
        given = parse_words(request.option_words, "the command line")
        DATABASE.fill(["-skip_petscrc", str(given.pop("skip_petscrc", False))], None)
        self.given = unaliased(given, DATABASE.table)
        for name, argument in zip(named, ("--method", "--tol", "--rtol"), strict=True):
            if name in arguments and name in self.given:
                raise InputError(f"{argument} and -{name} set the same thing: give one of them")
        self.given = merge(self.given, arguments)
        DATABASE.table = merge(DATABASE.table, self.given)
        self._foreign = [name for name in self.given if not _is_the_solvers(name)]
        self._for_models = [name for name in self._foreign if _PREFIXED.match(name)]

    def start_petsc(self) -> None:
        """Hand PETSc its global options, such as -log_view, before anything else starts it."""
        meant = [name for name in self._foreign if "tao_" not in name]
        words = ["taofw"]
        for name in meant:
            value = self.given[name]
            words += [f"-{name}"] if value is True else [f"-{name}", str(value)]
        runtime.start(words)
        if meant and importlib.util.find_spec("petsc4py") is not None:
            try:
                runtime.require_petsc()
            except RuntimeError as error:  # PETSc's own, which it has explained by now.
                raise InputError(f"PETSc cannot start with {' '.join(words[1:])}") from error

    def for_solver(self, *, has_model: bool) -> Table:
        """What nothing else has taken, and so the solver must read or refuse."""
        spared = {name for name in self._foreign if _petsc_took(name)}
        spared.update(self._for_models if has_model else ())
        return {name: value for name, value in self.given.items() if name not in spared}

    def require_used_by_model(self) -> None:
        for name in self._for_models:
            if name not in DATABASE.used and not _petsc_took(name):
                raise self.refusal(InputError(f"-{name} had no effect: no solver has its prefix"))

    def refusal(self, error: InputError) -> InputError:
        """`error`, placed in its file; PETSc need not list the options again when it ends."""
        if (petsc := sys.modules.get("petsc4py.PETSc")) is not None:
            for name in self.given:
                petsc.Options().delValue(str(name))
        return located(error, DATABASE.table)


def _is_the_solvers(name: str) -> bool:
    return name.startswith(("tao_", *PETSC_FAMILIES))


def _petsc_took(name: str) -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")
    return petsc is not None and (name in _READ_AT_EXIT or bool(petsc.Options().used(str(name))))
