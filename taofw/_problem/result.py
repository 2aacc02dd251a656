"""What a solve reports: a `Status` at each iteration and a `Result` at the end."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from taofw._linalg.petsc.detach import detached
from taofw._linalg.space import Space
from taofw._problem.box import Box
from taofw._reasons import Reason

HISTORY_FIELDS = np.dtype(
    [
        ("nit", np.int64),
        ("fun", np.float64),
        ("gnorm", np.float64),
        ("cnorm", np.float64),
        ("step_length", np.float64),
        ("nfev", np.int64),
    ]
)


class _Record:
    """A copy has vectors of the same type. A pickle has this rank's entries, as NumPy's."""

    __slots__ = ()

    def __copy__(self) -> Any:
        return _rebuilt(type(self), self._fields())

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        fields = self._fields()
        # A box never changes, and its space may hold a communicator.
        memo |= {id(value): value for value in fields.values() if isinstance(value, Box)}
        return _rebuilt(type(self), copy.deepcopy(fields, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self._detached_fields())

    def _fields(self) -> dict[str, Any]:
        kind: Any = type(self)
        return {field.name: getattr(self, field.name) for field in attrs.fields(kind)}

    def _detached_fields(self) -> dict[str, Any]:
        return {name: detached(value) for name, value in self._fields().items()}


def _rebuilt(kind: type[_Record], fields: Mapping[str, object]) -> Any:
    record = object.__new__(kind)
    fields = {"error": math.nan, **fields} if issubclass(kind, Result) else fields  # Older pickles.
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record


@attrs.frozen(eq=False, kw_only=True)
class Status(_Record):
    """One iterate. `x` is a copy, in the user's vector type."""

    nit: int
    x: Any
    fun: float
    gnorm: float
    cnorm: float
    step_length: float
    radius: float
    """NaN for a method without a trust region."""
    nfev: int
    seconds: float


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Result(_Record):
    """The end of a solve. Vectors are of the user's type.

    In a complementarity problem `jac` is F(x) and `fun` is ½ gnorm².
    """

    x: Any
    fun: float
    jac: Any
    """The gradient at `x`; None if the method did without it."""
    gnorm: float
    error: float = math.nan
    """The estimated relative error of `x`; NaN where none was computed."""
    reason: Reason
    message: str
    method: str
    nit: int
    nfev: int
    njev: int
    nhev: int
    history: np.recarray[Any, Any]
    """A record for each iterate from the start on: nit, fun, gnorm, cnorm, step_length, nfev."""
    lower_duals: Any
    """At a solution, jac = lower_duals - upper_duals, and neither is negative."""
    upper_duals: Any
    seconds: float
    counts: Mapping[str, int]
    """What the method counted besides, such as faces and linear iterations."""
    _notes: tuple[str, ...]
    _grid: tuple[int, ...] | None
    _box: Box
    _draw: Callable[["Result", Any], Any]

    @property
    def success(self) -> bool:
        return self.reason > 0

    def plot(self, file: Any = None) -> Any:
        """Draw the convergence history and, for a grid problem, the solution and its active set.

        Returns the matplotlib figure, and saves it if a `file` is named.
        """
        return self._draw(self, file)

    def _pressure(self) -> Any:
        """For pictures: the force with which the problem presses each variable downwards."""
        return self.jac

    def _panels(self) -> Sequence[Callable[[Any], None]]:
        """A subclass's own pictures: functions that draw on matplotlib axes, on the first rank."""
        return ()

    def _rows(self) -> Mapping[str, object]:
        """A subclass's own numbers or lines of text, for the report and for `--json`."""
        return {}

    def _detached_fields(self) -> dict[str, Any]:
        fields, box = super()._detached_fields(), self._box
        fields["_box"] = Box(Space(box.space.local_size), box.lower, box.upper)
        return fields | ({"_grid": None} if box.space.ranks > 1 else {})

    def __repr__(self) -> str:
        evaluations = f"{self.nfev} function, {self.njev} first and {self.nhev} second derivative"
        rows: dict[str, object] = {
            "reason": f"{self.reason.name}: {self.message}",
            "fun": f"{self.fun:.10g}",
            "gnorm": f"{self.gnorm:.3e}",
            **({} if math.isnan(self.error) else {"error": f"{self.error:.0e}"}),
            **self._rows(),
            "iterations": self.nit,
            "evaluations": evaluations,
            **self.counts,
            "time": f"{self.seconds:.3g} s",
        }
        if isinstance(self.x, np.ndarray) and "x" not in rows:
            rows["x"] = np.array2string(self.x, threshold=6, precision=8, max_line_width=1000)
        if self._notes:
            rows["using"] = "; ".join(self._notes)
        width = max(map(len, rows))
        indent = "\n" + " " * (width + 4)
        lines = [(name, str(value).replace("\n", indent)) for name, value in rows.items()]
        headline = f"{self.method} {'converged' if self.success else 'did not converge'}"
        return "\n".join([headline, *(f"  {name:{width}}  {text}" for name, text in lines)])
