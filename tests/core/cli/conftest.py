import json
import sys

import attrs
import pytest

from taofw._cli.entry import run
from taofw._linalg.petsc import runtime
from taofw._options.database import DATABASE


@attrs.frozen
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    def is_refusal(self, *phrases):
        """Bad input: status 2 and one line, which has every phrase."""
        assert (self.status, self.err.count("\n")) == (2, 1), self
        assert all(phrase in self.err for phrase in phrases), self.err
        return True


@pytest.fixture
def command(program, capsys, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def carry_out(line):
        status = run(line.split())
        return Ran(status, *capsys.readouterr())

    before = petsc_options()
    yield carry_out
    # The command owns its process, and so leaves its options with PETSc.
    DATABASE.clear()
    runtime.start([])
    for name in petsc_options() - before:
        sys.modules["petsc4py.PETSc"].Options().delValue(name)


def petsc_options():
    petsc = sys.modules.get("petsc4py.PETSc")
    return set(petsc.Options().getAll()) if petsc else set()
