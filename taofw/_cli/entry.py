"""From a command line to an exit status."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from taofw._cli import compare, listing, solve
from taofw._cli.arguments import Request, parse
from taofw._cli.processes import ExitStatus, Processes
from taofw._errors import TaoError


def main() -> int:
    """The command as a process."""
    words = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if "--json" not in words:
        return run(words)
    # PETSc and a model's C code write to descriptor 1, even while the process exits.
    with open(os.dup(1), "w", encoding="utf-8") as sys.stdout:
        os.dup2(2, 1)
        status = run(words)
    sys.stdout = sys.stderr
    return status


def run(words: Sequence[str]) -> ExitStatus:
    """Carry out one command line."""
    processes = Processes(sys.stdout)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: processes.complain(
                f"warning: {message}"
            )
            request = parse(words)
            with contextlib.redirect_stdout(sys.stderr if request.json else sys.stdout):
                return _dispatch(request, processes)
    except (TaoError, MemoryError) as error:
        if "--traceback" in words:
            traceback.print_exc()
        lacking = f"not enough memory for this problem; choose a smaller one. {error}"
        processes.complain(str(error) if isinstance(error, TaoError) else lacking)
        return ExitStatus.BAD_INPUT
    except KeyboardInterrupt:
        processes.complain("interrupted")
        return ExitStatus.INTERRUPTED
    except BrokenPipeError:
        # The reader has left, and Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitStatus.BROKEN_PIPE
    except Exception:
        traceback.print_exc()
        processes.abort(ExitStatus.FAULT)
        return ExitStatus.FAULT


def _dispatch(request: Request, processes: Processes) -> ExitStatus:
    if request.help:
        processes.say(listing.help_for(request))
    elif request.command == "list":
        processes.say(listing.installed(request))
    elif request.command == "options":
        processes.say(listing.options_of(request.subject))
    else:
        processes.join()
        carry_out = compare.run if request.command == "compare" else solve.run
        return carry_out(request, processes)
    return ExitStatus.OK
