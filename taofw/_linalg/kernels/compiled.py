"""The decorator of numba kernels. Importing it loads numba, which takes most of a second."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **settings: Any) -> Function:
    """Compile on the first call, and keep the result on disk if any place is writable."""
    jit = functools.partial(numba.njit, function, nogil=True, error_model="numpy", **settings)
    try:
        return cast(Function, jit(cache=True))
    except RuntimeError:
        return cast(Function, jit())


def summing_kernel(function: Function) -> Function:
    """Sums may be reordered, so that they vectorize; NaN and Inf keep their meaning."""
    return kernel(function, fastmath={"reassoc", "contract"})
