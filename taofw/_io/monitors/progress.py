"""Progress for someone who waits: a line that is redrawn, or occasional lines in a log."""

import math
import os
import shutil
import sys

from taofw._plugins.monitor import Monitor
from taofw._problem.result import Result, Status

_SECONDS_BETWEEN_REDRAWS = 0.1  # A terminal: as fast as the eye can read.
_SECONDS_BETWEEN_LINES = 1.0  # A log file, which keeps every line.


class Progress(Monitor):
    """A live line on a terminal; in a pipe or log, at most a line a second."""

    def reset(self, recycle: bool) -> None:
        terminal = sys.stdout is not None and sys.stdout.isatty()
        self._live = terminal and os.environ.get("TERM") != "dumb"
        self._due = -math.inf
        self._withheld = ""
        self._drawn = 0

    def iteration(self, status: Status) -> None:
        self._withheld = (
            f"{status.seconds:7.1f} s   iter {status.nit:4d}   "
            f"f = {status.fun: .10e}   gnorm = {status.gnorm:.3e}"
        )
        if status.seconds >= self._due:
            pause = _SECONDS_BETWEEN_REDRAWS if self._live else _SECONDS_BETWEEN_LINES
            self._due = status.seconds + pause
            self._show()

    def finish(self, result: Result) -> None:
        if self._withheld:
            self._show()
        if self._drawn:
            self.space.print("")
            self._drawn = 0

    def _show(self) -> None:
        line, self._withheld = self._withheld, ""
        if not self._live:
            self.space.print(line)
        elif self.space.rank == 0:
            # A line that wraps cannot be drawn over.
            line = line.ljust(self._drawn)[: max(shutil.get_terminal_size().columns - 1, 1)]
            self._drawn = len(line)
            print("\r" + line, end="", flush=True)
