"""A scaling D A D with entries of at most about 1, so that pivots are judged in no one's units."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from taofw._linalg.space import Space, Vector

_MOST_SWEEPS = 10  # Each halves the exponent of what imbalance is left (Ruiz 2001).
_BALANCED = 4.0  # Rows whose largest entries are within this factor of 1 are left alone.


def balancings(space: Space, rows: Any, definite: bool) -> Iterator[tuple[Vector, Any]]:
    """This rank's part of D and of D A D, from its rows as a dense or CSR array.

    An indefinite matrix has many, and gets a second that starts from its own units. There is
    none if an entry is not finite, or if the diagonal shows that A is not `definite`.
    """
    diagonal = rows.diagonal(space.offset) if space.local_size else np.empty(0)
    finite = np.isfinite(rows if isinstance(rows, np.ndarray) else rows.data).all()
    if not space.all(bool(finite and (not definite or (diagonal > 0).all()))):
        return
    roots = np.sqrt(np.abs(diagonal))
    if definite:
        yield _scaled(space, rows, 1 / roots)
        return
    sizes = absolute(rows)
    yield _scaled(space, rows, _equilibrate(space, sizes, _unit_free(space, sizes, roots)))
    yield _scaled(space, rows, _equilibrate(space, sizes, np.ones(space.local_size)))


def absolute(rows: Any) -> Any:
    return np.abs(rows) if isinstance(rows, np.ndarray) else _with_data(rows, np.abs(rows.data))


def _with_data(rows: Any, data: Vector) -> Any:
    """A CSR array of the same pattern. SciPy's constructor would check that pattern again."""
    twin = copy.copy(rows)
    twin.data = data
    return twin


def _lower_triangle(space: Space, sizes: Any) -> Any:
    if isinstance(sizes, np.ndarray):
        return np.tril(sizes)
    row_of = np.repeat(space.offset + np.arange(space.local_size), np.diff(sizes.indptr))
    return _with_data(sizes, sizes.data * (sizes.indices <= row_of))


def _scaled(space: Space, rows: Any, scale: Vector) -> tuple[Vector, Any]:
    scale = np.exp2(np.rint(np.log2(scale)))  # Powers of two add no rounding.
    if isinstance(rows, np.ndarray):
        scaled = rows * scale
        scaled *= scale[:, None]
        return scale, scaled
    data = rows.data * space.whole(scale)[rows.indices]
    data *= np.repeat(scale, np.diff(rows.indptr))
    return scale, _with_data(rows, data)


def _unit_free(space: Space, sizes: Any, roots: Vector) -> Vector:
    """A scale that does not depend on the units of the variables.

    As in Bunch (1971), a row is measured against its diagonal and the variables before it.
    So the Hessian of a KKT matrix sets the scale, and the constraints follow.
    """
    earlier = _lower_triangle(space, sizes)
    scale = _inverse(np.maximum(roots, _row_maxima(space, earlier, _inverse(roots))))
    if space.any(scale == 0):
        scale = np.where(scale > 0, scale, _inverse(_row_maxima(space, sizes, scale)))
        scale[scale == 0] = 1.0
    return scale


def _equilibrate(space: Space, sizes: Any, scale: Vector) -> Vector:
    for _ in range(_MOST_SWEEPS):
        largest = scale * _row_maxima(space, sizes, scale)
        largest[largest == 0] = 1.0
        if space.all((largest < _BALANCED) & (largest > 1 / _BALANCED)):
            break
        scale /= np.sqrt(largest)
    return scale


def _inverse(v: Vector) -> Vector:
    inverse: Vector = 1 / np.where(v > 0, v, np.inf)
    return inverse


def _row_maxima(space: Space, sizes: Any, scale: Vector) -> Vector:
    """maxⱼ |aᵢⱼ| dⱼ."""
    if isinstance(sizes, np.ndarray):
        return np.asarray((sizes * scale).max(axis=1))
    filled, maxima = np.diff(sizes.indptr) > 0, space.zeros()
    terms = sizes.data * space.whole(scale)[sizes.indices]
    maxima[filled] = np.maximum.reduceat(terms, sizes.indptr[:-1][filled])
    return maxima
