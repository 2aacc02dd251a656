"""The command line: `--long` arguments are the command's and the problem's, `-short` options."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import attrs

import taofw
from taofw._errors import InputError, nearest
from taofw._options.declare import flags
from taofw._options.parse import is_name
from taofw._solver.catalogue import CORE_GROUPS

_COMMANDS = {
    "solve": "Solve a named problem, or your own from a Python file",
    "qp": "Minimize x'Ax/2 + c'x within bounds, with the data from files",
    "lcp": "Solve the linear complementarity problem of F(x) = Mx + q, with the data from files",
    "compare": "Run every method that applies to a problem, and tabulate them",
    "list": "Show the installed methods, line searches, KSPs, monitors and problems",
    "options": "Show the options of a method or another component",
}
_SWITCHES = ("--json", "--quiet", "--traceback", "--help", "--version")
_OPTION_WITH_TWO_DASHES = re.compile(r"--(?:(?:tao|ksp|pc)[-_]|options[-_]file)")
_TRUTHS = ("true", "false", "yes", "no", "on", "off", "1", "0")
_EPILOGUE = (
    "Every -tao_* and PETSc option may follow, such as -tao_max_its 50 or -pc_type gamg; -help "
    "lists them. Exit status: 0 converged, 1 not converged, 2 bad input."
)


@attrs.define(kw_only=True)
class Request:
    """What the command line asks for."""

    command: str = ""
    subject: str = ""
    """The problem, or the component whose options are wanted."""
    matrix: Path = Path()
    vector: Path = Path()
    lower: str | None = None
    upper: str | None = None
    x0: str | None = None
    method: str | None = None
    methods: str | None = None
    tol: str | None = None
    rtol: str | None = None
    output: Path | None = None
    plot: Path | None = None
    json: bool = False
    quiet: bool = False
    traceback: bool = False
    help: str = ""
    """The text to show instead of doing anything."""
    all_options: bool = False
    parameters: dict[str, object] = attrs.Factory(dict)
    """The long arguments that are left for the problem, as they were spelt."""
    own_flags: tuple[str, ...] = ()
    option_words: list[str] = attrs.Factory(list)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(words: Sequence[str]) -> Request:
    ours, option_words = _separate(words)
    request = Request(option_words=option_words, all_options="-help" in option_words)
    wants_help = request.all_options or "--help" in ours
    positional = [word for word in ours if not word.startswith("--")]
    if "--version" in ours:
        return Request(help=f"taofw {taofw.__version__}")
    if positional[:1] == ["help"]:
        return parse([*positional[1:], "--help"])
    if not positional:
        if not wants_help:
            raise InputError(f"name a command: {', '.join(_COMMANDS)}; see taofw --help")
        return attrs.evolve(request, help=_overview())
    request.command = command = positional[0]
    if command not in _COMMANDS:
        raise unknown("command", command, list(_COMMANDS))
    parser = _parser(command)
    if wants_help:
        return attrs.evolve(request, help=parser.format_help(), subject="".join(positional[1:2]))
    ours.remove(command)
    request.own_flags = tuple(re.findall(r"\[(--\w+)", parser.format_usage()))
    for word in parser.parse_known_args(ours, request)[1]:
        name, equals, value = word.partition("=")
        if not name.startswith("--"):
            parser.error(f"{word!r} is one argument too many")
        if command not in ("solve", "compare"):
            raise unknown(f"argument of taofw {command}", name, request.own_flags)
        request.parameters[name] = value if equals else True
    if option_words and command in ("list", "options"):
        parser.error(f"{option_words[0]} has no effect here")
    return request


def unknown(noun: str, name: str, known: Sequence[str]) -> InputError:
    guess = nearest(name, known)
    hint = f"did you mean {guess}?" if guess else f"choose from {', '.join(known)}"
    return InputError(f"{name} is no {noun}; {hint if known else 'there are none'}")


def _separate(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words, each value joined to its name so that -inf is not mistaken; and the options."""
    switches = {
        f"-{name}"
        for group in CORE_GROUPS
        for flag in flags(group)
        if flag.kind is bool
        for name in flag.names
    }
    ours: list[str] = []
    options: list[str] = []
    pending = list(reversed(words))
    while pending:
        word = pending.pop()
        word = "--help" if word == "-h" else word
        if _OPTION_WITH_TWO_DASHES.match(word):
            name, equals, value = word[2:].partition("=")
            word = "-" + name.replace("-", "_") + equals + value
        has_value = bool(pending) and not is_name(pending[-1]) and "=" not in word
        if word.startswith("--"):
            joins = has_value and word not in _SWITCHES and not word.startswith("--no-")
            ours.append(f"{word}={pending.pop()}" if joins else word)
        elif is_name(word):
            options.append(word)
            if has_value and (word not in {*switches, "-help"} or pending[-1].lower() in _TRUTHS):
                options.append(pending.pop())
        else:
            ours.append(word)
    return ours, options


def _overview() -> str:
    commands = "\n".join(f"  {name:9}{purpose}" for name, purpose in _COMMANDS.items())
    return (
        f"usage: taofw COMMAND [arguments] [options]\n\n{commands}\n\n"
        "For example: taofw solve bearing --size 400 --plot bearing.png\n"
        "taofw COMMAND --help tells more."
    )


def _path(word: str) -> Path:
    if not word:
        raise argparse.ArgumentTypeError("the name of the file is empty")
    return Path(word).expanduser()


def _parser(command: str) -> _Parser:
    solves = command not in ("list", "options")
    parser = _Parser(
        prog=f"taofw {command}",
        description=_COMMANDS[command] + ".",
        epilog=_EPILOGUE if solves else None,
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    if command == "options":
        add("subject", metavar="METHOD", nargs="?", default="", help="without it, all options")
        return parser
    if command in ("solve", "compare"):
        add(
            "subject",
            metavar="PROBLEM",
            help="a name from taofw list, or FILE.py:NAME or MODULE:NAME for an Application or a "
            "function that returns one; its parameters follow as --name VALUE",
        )
    elif solves:
        matrix, vector, lower = ("A", "c", "-inf") if command == "qp" else ("M", "q", "0")
        add("matrix", metavar=matrix, type=_path, help="Matrix Market, .npz, PETSc binary or dense")
        add("vector", metavar=vector, type=_path, help="text, CSV, .npy or Matrix Market")
        add("--lower", metavar="BOUND", help=f"a number or a vector's file (default {lower})")
        add("--upper", metavar="BOUND", help="a number or a vector's file (default inf)")
        add("--x0", metavar="START", help="a number or a vector's file (default 0)")
    if command == "compare":
        add("--methods", metavar="A,B", help="only these methods")
    elif solves:
        add("--method", help="without it, the best installed one for the problem")
        add("--output", metavar="FILE", type=_path, help="save x: .npy, .txt, .csv, .dat or .mtx")
    if solves:
        add("--tol", help="stop at gnorm <= TOL")
        add("--rtol", help="stop at gnorm <= RTOL * gnorm(x0)")
        add("--plot", metavar="FILE", type=_path, help="save a picture: .png, .pdf or .svg")
        add("--quiet", action="store_true", help="show no progress")
        add("--traceback", action="store_true", help="show where an error arose")
    add("--json", action="store_true", help="print JSON, and nothing else on standard output")
    return parser
