"""The code that watches a solve, and may ask for its end: monitors, callbacks, a custom test."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from taofw._linalg.space import Space
from taofw._plugins.registry import registry
from taofw._problem.result import Status
from taofw._reasons import Reason, as_reason
from taofw._solver.tolerances import Verdict

Observer = Callable[[Status], object]


class Observers:
    def __init__(
        self,
        space: Space,
        observers: Sequence[Observer],
        custom_test: Callable[[Status], Any] | None,
    ) -> None:
        self._space, self._observers, self._custom_test = space, list(observers), custom_test
        if (hook := registry().manager.hook.taofw_iteration).get_hookimpls():
            self._observers.append(lambda status: hook(status=status))
        self._user_errors: Any = np.geterr()
        self.requested = Reason.CONTINUE_ITERATING
        """The reason with which the user has asked, on this rank, to stop."""

    def show(self, status: Callable[[], Status]) -> Verdict | None:
        """Show them the iterate, and learn whether any, on any rank, wants the solve to end."""
        space = self._space
        if self._observers or self._custom_test:
            with space.together(), np.errstate(**self._user_errors):
                try:
                    self._notify(status())
                except StopIteration:
                    self.requested = Reason.DIVERGED_USER
        elif not self.requested and space.ranks == 1:
            return None
        lowest = highest = float(self.requested)
        if space.ranks > 1:
            negated, highest = space.max_each((-lowest, highest))
            lowest = -negated
        if reason := Reason(int(lowest if lowest < 0 else highest)):
            return reason, "the user's test holds" if reason > 0 else "stopped by the user"
        return None

    def _notify(self, status: Status) -> None:
        for observer in self._observers:
            observer(status)
        if self._custom_test is not None and (answer := self._custom_test(status)):
            is_reason = isinstance(answer, int) and answer != 1
            self.requested = as_reason(answer) if is_reason else Reason.CONVERGED_USER
