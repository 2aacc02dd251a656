"""What PETSc allows in an options file means here what it means there."""

from pathlib import Path

import pytest

from taofw import InputError, Solver, TaoFinalize, TaoInitialize
from taofw._linalg.petsc.runtime import require_petsc
from taofw._options.parse import merge, parse_file, parse_options, unaliased
from taofw.problems import rosenbrock

pytestmark = pytest.mark.usefixtures("program")

NESTED = """
$$defaults: &usual {rtol: 1e-3, monitor: }
tao:
  max_its: 7   # why
  view: no
ksp:
  <<: *usual
  type: [cg, gmres]
pc:
  - a: {levels: 2}
  - b
"""


def by_petsc(line):
    database = require_petsc().Options().create()
    database.insertString(line)
    found = {name.lower(): value or True for name, value in database.getAll().items()}
    database.destroy()
    return found


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        ("rc", "-m 3\nalias -m -tao_max_its\n", "{}"),
        ("rc", "ALIAS -M -tao_max_its # short\n-tao_max_its 9\n", "{} -m 1"),
        ("rc", "alias -a -b\nalias -b -c\nalias -a -d\n-a 1\n", "{}"),
        ("rc", "alias -m -n\nalias -p_k -j\n-prefix_push p_\n-m 1\n-k 2\n-prefix_pop\n", "{}"),
        ("rc", "-tao_max_its 3\n", "-prefix_push flow_ {} -prefix_pop -a 1"),
        ("rc", "-a 5#five\n-b#c\n-c x;y\n-d Bob's # it's\n\t-e\t-1\n", "{}"),
        ("rc", "-a 1\n", "-options_file ${{HOME}}/../rc"),
        ("o.yaml", NESTED, "{}"),
        ("o.yml", "", "{}"),
        ("rc", NESTED, "-options_file rc:yaml"),
        ("rc", NESTED, "-prefix_push p_ -options_file_yaml rc -prefix_pop"),
        ("rc", "---\na: 1\n---\nb: 2\n", "{}"),
        ("rc", "%YAML 1.1\n---\na:\n  $$: !include other\n", "{}"),
        ("o.json", '{\n\t"tao": {"view": true, "gatol": 1e-9}\n}', "{}"),
        ("rc", "", '-options_string_yaml "ksp: {{type: cg}}"'),
    ],
)
def test_petsc_reads_the_same(name, text, line):
    Path(name).write_text(text), Path("other").write_text("b: 2\n")
    line = line.format(f"-options_file {name}")
    assert parse_options(line) == by_petsc(line)


def test_an_alias_holds_for_later_sources(monkeypatch):
    Path(".petscrc").write_text("alias -its -tao_max_its\nalias -m -tao_method\n")
    monkeypatch.setenv("PETSC_OPTIONS", "-m cg")
    TaoInitialize("-its 2")
    result = Solver().solve(rosenbrock(2))
    TaoFinalize()
    assert (result.method, result.nit) == ("tao_cg", 2)
    assert unaliased({"its": 1}, merge(parse_file(Path(".petscrc")), {})) == {"tao_max_its": 1}


def test_a_file_name_keeps_its_number_sign():
    Path("rc").write_text("-tao_history run#1.csv # see notes.txt\n")
    assert parse_file(Path("rc")) == {"tao_history": "run#1.csv"}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("rc", "\nalias -m\n", "line 2: an alias is written"),
        ("rc", "alias -m -tao_max_its\n-m x\n", "line 2: -tao_max_its takes"),
        ("o.yaml", "tao:\n  max_its: x\n", "line 2: -tao_max_its takes"),
        ("o.yaml", "a: 1\nb: c: d\n", "line 2: is not YAML"),
        ("o.yaml", "-tao_max_its 5\n", "line 1: options in YAML are written name: value"),
        ("o.yaml", "a: &a\n  b: *a\n", "an anchor refers to itself"),
    ],
)
def test_a_fault_has_its_line(name, text, message):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"^{name}[,:] {message}"):
        Solver(options=f"-options_file {name}").solve(rosenbrock(2))
