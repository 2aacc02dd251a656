"""One line for each iteration."""

import math

from taofw._plugins.monitor import Monitor
from taofw._problem.result import Status


class Lines(Monitor):
    """A line an iteration with the objective, gnorm, and the infeasibility or radius if any."""

    def iteration(self, status: Status) -> None:
        line = f"iter {status.nit:4d}   f = {status.fun: .10e}   gnorm = {status.gnorm:.3e}"
        if status.cnorm:
            line += f"   cnorm = {status.cnorm:.3e}"
        if not math.isnan(status.radius):
            line += f"   radius = {status.radius:.3e}"
        self.space.print(line)


class ShortLines(Monitor):
    """A line an iteration with few digits, so that runs on different machines compare equal."""

    def iteration(self, status: Status) -> None:
        gnorm = "< 1e-6" if status.gnorm < 1e-6 else f"= {status.gnorm:.2g}"
        self.space.print(f"iter {status.nit:4d}   f = {status.fun:.6g}   gnorm {gnorm}")
