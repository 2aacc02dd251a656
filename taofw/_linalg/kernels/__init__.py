"""The passes over vectors that dominate a first-order iteration.

`plain` states each in NumPy. `fused` has the same functions compiled, so that each reads its
vectors from memory once. All sums are this rank's share.
"""

import importlib
from typing import Any

from taofw._linalg.kernels import plain

# Loading numba takes as long as a few hundred iterations of this size save.
FUSED_FROM = 100_000


def loops_for(local_size: int) -> Any:
    """The module to use for vectors of this length."""
    return (
        plain if local_size < FUSED_FROM else importlib.import_module("taofw._linalg.kernels.fused")
    )
