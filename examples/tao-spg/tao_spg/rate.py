"""A monitor of the speed of convergence."""

from taofw import Status
from taofw.plugin import Monitor


class Rate(Monitor):
    """Prints the mean factor by which an iteration has reduced gnorm."""

    def reset(self, recycle: bool) -> None:
        self.first: Status | None = None

    def iteration(self, status: Status) -> None:
        if self.first is None:  # Not iteration 0, if the solve resumes from a checkpoint.
            self.first = status
        elif self.first.gnorm > 0:
            rate = (status.gnorm / self.first.gnorm) ** (1 / (status.nit - self.first.nit))
            self.space.print(f"iter {status.nit:4d}   rate = {rate:.3f}")
