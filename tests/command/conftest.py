import json
import sys

import attrs
import pytest

from taofw._cli.entry import run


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

    return carry_out
