"""The vectors that callbacks are lent, on several ranks.

Creating a Vec is collective, so the ranks must agree on whether a callback kept the last one.
That question rides on the vote that ends each callback, at no further message.
"""

import collections
import sys
from typing import Any

_TRACKED = 8  # More than a callback is lent; each takes a bit of the vote.


class VectorPool:
    """A pool of duplicates of one vector."""

    def __init__(self, template: Any) -> None:
        self._template = template
        self._spare: list[Any] = []
        self._lent: collections.deque[Any] = collections.deque(maxlen=_TRACKED)

    def lend(self) -> Any:
        self._lent.append(self._spare.pop() if self._spare else self._template.duplicate())
        return self._lent[-1]

    def held(self) -> int:
        """A bit for each lent vector that something on this rank still refers to."""
        return sum(is_kept(self._lent, i) << i for i in range(len(self._lent)))

    def take_back(self, held: int) -> None:
        """Make the vectors that no rank holds available again."""
        for i in range(len(self._lent)):
            vector = self._lent.popleft()
            (self._lent if held >> i & 1 else self._spare).append(vector)


def is_kept(table: Any, key: Any) -> bool:
    """Whether Python or PETSc refers to a Vec from outside `table`, or it has been destroyed."""
    # One reference is the table's and one is the argument's.
    return sys.getrefcount(table[key]) > 2 or table[key].getRefCount() != 1
