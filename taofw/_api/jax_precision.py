"""Running a JAX function in float64 in a program that otherwise uses JAX's default, float32.

JAX converts a NumPy array once, in the precision then in force, and hands out that copy in either
precision for as long as one of its caches holds it. The other precision then loses half its
digits in silence, or fails to compile. So a function that closes over arrays is compiled ahead of
time, between two clearings of those caches, and keeps no such copy.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


class InFloat64:
    """Calls `routine` in JAX's 64-bit mode, for that call and thread only; returns NumPy arrays."""

    def __init__(self, jax: Any, routine: Callable[..., Any], *, jit: bool) -> None:
        self._jax, self._routine, self._jit = jax, routine, jit
        self._prepared: dict[object, Callable[..., Any]] = {}

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        jax = self._jax
        is_mixed = not jax.config.jax_enable_x64
        leaves, structure = jax.tree.flatten(args)
        # JAX has not met a new view, and so has no copy of it.
        args = structure.unflatten([a.view() if type(a) is np.ndarray else a for a in leaves])
        kinds = (x.shape, structure, *map(_kind, leaves)) if self._jit else None
        with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
            arguments = jax.numpy.asarray(x.view()), *args
            if kinds not in self._prepared:
                self._prepared[kinds] = self._prepare(arguments, is_mixed)
            return jax.tree.map(np.array, self._prepared[kinds](*arguments))

    def _prepare(self, arguments: tuple[Any, ...], is_mixed: bool) -> Any:
        jax = self._jax
        if not is_mixed:
            return jax.jit(self._routine) if self._jit else self._routine
        if not self._jit:
            jax.clear_caches()
            return self._routine
        if not self._closes_over_arrays(arguments):  # Then the program keeps its compiled code.
            return jax.jit(self._routine)
        jax.clear_caches()
        try:
            return _with_own_constants(jax, jax.jit(self._routine).lower(*arguments).compile())
        finally:
            jax.clear_caches()

    def _closes_over_arrays(self, arguments: tuple[Any, ...]) -> bool:
        try:
            traced = self._jax.make_jaxpr(self._routine)(*arguments)
        except Exception:  # Perhaps for such a copy; if not, compiling raises it again.
            return True
        return any(map(_may_be_a_copy, _constants(traced)))


def _may_be_a_copy(value: Any) -> bool:
    """Whether a constant may come from the program's array, and not from a plain number."""
    if not isinstance(value, np.ndarray):
        return False
    if value.ndim > 0 or weakref.getweakrefcount(value) > 0:  # The caches refer to it weakly.
        return True
    # A number with all of float32's digits and no more has probably been rounded to them.
    with np.errstate(all="ignore"):
        number = np.float64(value) if value.dtype.kind == "f" else 0.0
        return bool(np.float16(number) != number == np.float32(number))


def _with_own_constants(jax: Any, compiled: Any) -> Any:
    """Newer releases keep large constants beside the code, where no public routine reaches."""
    if shared := getattr(getattr(compiled, "_params", None), "const_args", None):
        own = [jax.numpy.asarray(np.array(c)) if isinstance(c, np.ndarray) else c for c in shared]
        compiled._params = compiled._params._replace(const_args=type(shared)(own))
    return compiled


def _kind(leaf: Any) -> object:
    """What compiled code assumes of an argument."""
    return type(leaf), *(getattr(leaf, name, None) for name in ("shape", "dtype", "weak_type"))


def _constants(part: Any) -> Iterator[Any]:
    """The values built into a traced function, and into those that it calls."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
        return
    yield from getattr(part, "consts", ())
    jaxpr = getattr(part, "jaxpr", part)
    yield from (getattr(atom, "val", None) for atom in getattr(jaxpr, "outvars", ()))
    for equation in getattr(jaxpr, "eqns", ()):
        yield from (getattr(atom, "val", None) for atom in equation.invars)
        yield from _constants(list(equation.params.values()))
