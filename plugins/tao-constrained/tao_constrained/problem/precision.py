"""Whether a function computes in single precision, as its values show."""

import attrs
import numpy as np

from taofw.plugin import EPSILON, Space, Vector

SINGLE = float(np.finfo(np.float32).eps)
_SHORT = 2.0**14  # A number of more bits than this is no round one that a user wrote down.
_WITNESSES = 2  # One such number may be a start that was stored in single precision.


@attrs.define
class Precision:
    """Single, once several values have filled the digits of float32 and none has had more."""

    witnesses: int = 0
    is_double: bool = False

    @property
    def relative(self) -> float:
        return SINGLE if self.witnesses >= _WITNESSES and not self.is_double else EPSILON

    def observe(self, space: Space, values: Vector) -> None:
        if self.is_double:
            return
        digits = np.frexp(values[np.isfinite(values)])[0]
        signs = digits != digits.astype(np.float32), digits * _SHORT % 1 != 0
        longer, filled = space.sum_each([float(sign.any()) for sign in signs])
        self.is_double = bool(longer)
        self.witnesses += bool(filled)
