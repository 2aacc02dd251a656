"""The result of a problem with constraints."""

from collections.abc import Mapping
from typing import Any

import attrs

from taofw import Result


@attrs.frozen(eq=False, kw_only=True, repr=False)
class ConstrainedResult(Result):
    """At a solution, jac + Σ Jᵀ multipliers = lower_duals - upper_duals."""

    cnorm: float
    """The largest violation of a constraint's limit."""
    multipliers: list[Any]
    """One vector for each constraint given: positive at an upper limit, negative at a lower."""

    def _rows(self) -> Mapping[str, object]:
        return {"cnorm": self.cnorm}
