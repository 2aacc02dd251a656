"""Options files as people save them."""

from pathlib import Path

import pytest

from taofw import InputError, Solver
from taofw._options.parse import parse_file, parse_options
from taofw._text import parse_number
from taofw.problems import bearing

pytestmark = pytest.mark.usefixtures("program")

MEANT = {"tao_fmin": "-2", "tao_monitor": True, "tao_history": "C:\\my run#1.csv"}
CLEAN = '-tao_fmin -2\n-tao_monitor\n-tao_history "C:\\my run#1.csv"\n'


def parsed(content):
    Path("rc").write_bytes(content.encode() if isinstance(content, str) else content)
    return parse_file(Path("rc"))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("# Größe\n" + CLEAN).encode("cp1252"),
        "Bob's options - second try\n=====\n\n" + CLEAN,
        CLEAN.replace("\n", "  # it's so\n% note\n! note\n// note\n\n"),
        CLEAN.replace("-2", "-2# why"),
        CLEAN.replace("\n", " "),
        CLEAN.replace("-tao", "\u2013TAO").replace('"C', "“C").replace('v"', "v”"),
        CLEAN.replace("n -2", "n\xa0= -2"),
        CLEAN.replace("-tao_fmin ", "--tao_fmin="),
        CLEAN.replace("n -2", "n;-2;"),
        "-prefix_push tao_\n" + CLEAN.replace("tao_", "") + "-prefix_pop\n",
    ],
)
def test_any_spelling_gives_the_same_table(content):
    assert parsed(content) == MEANT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tao_max_its 5\n-tao_view\n", "line 1: 'tao_max_its' belongs to no option"),
        ("max_its = 5\n-tao_view\n", "line 1: 'max_its' belongs to no option"),
        ("-tao_view\nstray words\n", "line 2: 'stray' belongs to no option"),
        ("-tao_max_its 1 000\n", "line 1: '000' belongs to no option"),
        ("\nonly words\n", "line 2: holds text but no option"),
        ("-tao_history 'a\n", "line 1: a quotation mark is not closed"),
        ("-tao_history é.csv\n".encode("cp1252"), "line 1: has a letter that is not UTF-8"),
        ("\n-options_file rc\n", "line 2: rc: this options file includes itself"),
        ("-options_file gone\n", "line 1: gone: cannot be read"),
        ("-prefix_pop\n", "line 1: -prefix_pop has no -prefix_push"),
    ],
)
def test_a_wrong_file_is_refused_with_its_line(content, message):
    with pytest.raises(InputError, match=f"^rc, {message}"):
        parsed(content)


def test_the_library_too_blames_the_line_of_a_bad_value():
    Path("rc").write_text("-tao_view false\n-tao_max_its 1,000\n")
    with pytest.raises(InputError, match=r"^rc, line 2: -tao_max_its takes"):
        Solver(options="-options_file rc").solve(bearing(2))


def test_numbers_and_names_are_told_apart():
    assert parse_options("-a -inf -b -Infinity -info -c -1D-3") == {
        "a": "-inf",
        "b": "-Infinity",
        "info": True,
        "c": "-1D-3",
    }
    assert [parse_number(word) for word in ("1,5e-3", "0,125", "\u22121q1")] == [1.5e-3, 0.125, -10]


def test_the_command_reads_petscs_other_sources(command, monkeypatch):
    Path("petscrc").write_text("alias -its -tao_max_its\n-tao_method cg\n")
    ran = command("solve rosenbrock --json -its 2").json
    assert (ran["method"], ran["nit"]) == ("tao_cg", 2)
    monkeypatch.setenv("PETSC_OPTIONS_YAML", "tao: {max_its: 1}")
    ran = command("solve rosenbrock --json -skip_petscrc").json
    assert ran["method"] != "tao_cg" and ran["nit"] == 1
