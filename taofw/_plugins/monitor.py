"""The interface of monitors."""

import abc
from typing import TYPE_CHECKING

from taofw._plugins.component import Component

if TYPE_CHECKING:
    from taofw._problem.result import Result, Status


class Monitor(Component, abc.ABC):
    """Watches a solve. It is called on every rank; `self.space.print` prints once."""

    @abc.abstractmethod
    def iteration(self, status: "Status") -> None:
        """Called at the start (iteration 0) and after each iteration."""

    def finish(self, result: "Result") -> None:
        """Called when the solve is over, also after an exception: it must not communicate."""
