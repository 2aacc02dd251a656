"""What the user poses."""

from typing import Any

import attrs

from taofw import Application


@attrs.define(eq=False)
class L1Application(Application):
    """The routines are those of f. In a result, `fun` includes the penalty and `jac` does not."""

    penalty: Any = attrs.field(kw_only=True)
    """λ >= 0: a number, or a vector."""
