"""What a solve has spent: evaluations, a method's own counts, and time."""

import collections
import contextlib
import math
import time
from collections.abc import Iterator

import attrs

from taofw._reasons import Reason, Stop


@attrs.define
class Counters:
    """Of one solve. `counts` is open to components, and ends up in the result."""

    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    max_funcs: float = math.inf
    counts: collections.Counter[str] = attrs.Factory(collections.Counter)
    seconds: dict[str, float] = attrs.Factory(dict)
    _open: list[str] = attrs.field(factory=list, init=False)
    _since: float = attrs.field(default=0.0, init=False)

    def clear(self) -> None:
        self.nfev = self.njev = self.nhev = 0
        self.max_funcs = math.inf
        self.counts.clear()
        self.seconds.clear()
        self._open.clear()

    def count_function(self) -> None:
        """Book an evaluation that is about to happen, unless the limit forbids it."""
        if self.nfev >= self.max_funcs:
            raise Stop(
                Reason.DIVERGED_MAXFCN,
                f"reached the limit of {self.max_funcs} function evaluations (-tao_max_funcs)",
            )
        self.nfev += 1

    @contextlib.contextmanager
    def without_limit(self) -> Iterator[None]:
        """For the core's own checks, which must run whatever is left of the budget."""
        limit, self.max_funcs = self.max_funcs, math.inf
        try:
            yield
        finally:
            self.max_funcs = limit

    def timing(self, account: str) -> "Counters":
        """`with counters.timing(name):` books the block's time, less that of blocks inside it."""
        self._book()
        self._open.append(account)
        return self

    def transfer(self, account: str, seconds: float) -> None:
        """Book time that has just passed to `account`, and not to the block around it."""
        self.seconds[account] = self.seconds.get(account, 0.0) + seconds
        self._since += seconds

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self._book()
        self._open.pop()

    def _book(self) -> None:
        now = time.perf_counter()
        if self._open:
            account = self._open[-1]
            self.seconds[account] = self.seconds.get(account, 0.0) + now - self._since
        self._since = now
