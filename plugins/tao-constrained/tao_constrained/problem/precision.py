"""How exact the functions are: by the digits that their values fill, and by measurement."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from taofw.plugin import EPSILON, Space, Vector

SINGLE = float(np.finfo(np.float32).eps)
_SHORT = 2.0**14  # A number of more bits than this is no round one that a user wrote down.
_WITNESSES = 2  # One such number may be a start that was stored in single precision.


@attrs.define
class Digits:
    """Single, once several values have filled the digits of float32 and none has had more.

    The type cannot tell, since users convert what they have computed.
    """

    witnesses: int = 0
    is_double: bool = False

    @property
    def relative(self) -> float:
        return SINGLE if self.witnesses >= _WITNESSES and not self.is_double else EPSILON

    def observe(self, space: Space, values: Vector, x: Vector | None = None) -> None:
        """At an `x` of few digits, exact arithmetic gives few digits too, which proves nothing."""
        if self.is_double:
            return
        digits = np.frexp(values[np.isfinite(values)])[0]
        signs = digits != digits.astype(np.float32), digits * _SHORT % 1 != 0
        is_long = x is None or (x != x.astype(np.float32)).any()
        longer, filled, tells = space.sum_each([float(np.any(s)) for s in (*signs, is_long)])
        self.is_double = bool(longer)
        self.witnesses += bool(filled and tells)


def epsilon_of_data(space: Space, arrays: Sequence[Vector]) -> float:
    """Single if any of the arrays was: SciPy has converted them. Whole numbers are exact."""
    for array in arrays:
        digits = Digits(_WITNESSES - 1)
        digits.observe(space, array[array != np.rint(array)])
        if digits.relative == SINGLE:
            return SINGLE
    return EPSILON


@attrs.define(eq=False)
class Noise:
    """Of the constraints, as measured around one point."""

    values: Vector | float = 0.0
    share: float = 0.0
    """The largest of a constraint's terms that is noise beyond rounding."""
    retired_fields: ClassVar = ("at", "fun", "slope")


@attrs.define(eq=False)
class Learnt:
    """What the evaluations of a solve have shown."""

    objective: Digits = attrs.Factory(Digits)
    constraints: Digits = attrs.Factory(Digits)
    noise: Noise = attrs.Factory(Noise)
    steps: list[list[Vector]] = attrs.Factory(list)
    """Of the finite differences of each constraint that has no Jacobian."""
    first_terms: Vector | float = 0.0
    """The size of each constraint's terms, and of its violation, at the start."""

    @property
    def of_values(self) -> float:
        """The relative precision to which differences of the constraints are fitted."""
        return max(self.constraints.relative, self.noise.share)
