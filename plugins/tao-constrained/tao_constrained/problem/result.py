"""The result of a problem with constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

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

    def _pressure(self) -> Any:
        return self.lower_duals - self.upper_duals

    def _panels(self) -> Sequence[Callable[[Any], None]]:
        return [self._draw_violation] if self.history.cnorm.any() else []

    def _draw_violation(self, axes: Any) -> None:
        nit, cnorm = self.history.nit, self.history.cnorm
        # A logarithmic axis has no zero: a feasible iterate is drawn at the level of rounding.
        floor = min(1e-16 * cnorm.max(), cnorm[cnorm > 0].min())
        axes.semilogy(nit, np.maximum(cnorm, floor), marker="o" * (nit.size <= 40), markersize=3.5)
        axes.set(title="Violation of the constraints", xlabel="iteration", ylabel="cnorm")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(True, color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
