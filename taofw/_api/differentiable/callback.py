"""Calling NumPy code from JAX, without a loss of precision on the way."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np


def call_host(jax: Any, routine: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`routine(*arguments)` with floats in float64. The result has the shapes and types `like`.

    Values that are known go there directly, so that an error arrives as itself. JAX may run a
    callback in a thread that is not in 64-bit mode, so wide numbers cross as pairs of words.
    """
    leaves, structure = jax.tree.flatten(arguments)
    wanted, result = jax.tree.flatten(like)

    def run(arrays: list[Any]) -> list[Any]:
        wide = [a.astype(np.float64) if _is_float(jax, a) else a for a in map(np.array, arrays)]
        found = jax.tree.leaves(routine(*structure.unflatten(wide)))
        return [np.array(a, w.dtype).reshape(w.shape) for a, w in zip(found, wanted, strict=True)]

    # While a function is being compiled, even a new array is a tracer.
    if not any(isinstance(a, jax.core.Tracer) for a in (*leaves, jax.numpy.zeros(1) + 1)):
        return result.unflatten(map(jax.numpy.asarray, run(leaves)))
    types = [leaf.dtype for leaf in leaves]

    def run_on_words(*words: Any) -> list[Any]:
        pairs = zip(map(np.array, words), types, strict=True)
        found = run(
            [np.ascontiguousarray(a).view(t)[..., 0] if _is_wide(t) else a for a, t in pairs]
        )
        return [a[..., None].view(np.uint32) if _is_wide(a.dtype) else a for a in found]

    cast, shaped = jax.lax.bitcast_convert_type, jax.ShapeDtypeStruct
    shapes = [shaped((*w.shape, 2), np.uint32) if _is_wide(w.dtype) else w for w in wanted]
    words = [cast(leaf, np.uint32) if _is_wide(leaf.dtype) else leaf for leaf in leaves]
    # Older releases loop over a batch without being asked.
    knows_methods = "vmap_method" in inspect.signature(jax.pure_callback).parameters
    batching = {"vmap_method": "sequential"} if knows_methods else {}
    found = jax.pure_callback(run_on_words, shapes, *words, **batching)
    pairs = zip(found, wanted, strict=True)
    return result.unflatten(cast(a, w.dtype) if _is_wide(w.dtype) else a for a, w in pairs)


def _is_wide(dtype: Any) -> bool:
    return bool(np.dtype(dtype).itemsize == 8)


def _is_float(jax: Any, array: Any) -> bool:
    return bool(jax.numpy.issubdtype(array.dtype, np.floating))
