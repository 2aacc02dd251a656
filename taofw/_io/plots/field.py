"""The part of a solution that a picture shows, collected from all ranks."""

import math
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Mask, Vector
from taofw._problem.result import Result

AT_LOWER, AT_UPPER = "at the lower bound", "at the upper bound"

_MAP_POINTS, _CURVE_POINTS = 600, 4000  # Along an axis: more than a picture has pixels.


@attrs.frozen(eq=False)
class Field:
    """A solution on a line or a plane of its grid, thinned to what a picture can show."""

    indices: list[Any]
    """The grid indices along each axis that were kept."""
    x: Vector
    lower: Vector
    upper: Vector
    active: dict[str, Mask]
    shares: dict[str, float]
    """Of all the variables, not of those that were kept."""
    title: str


def sample(result: Result) -> Field:
    box, space, grid = result._box, result._box.space, tuple(result._grid or ())
    if math.prod(grid) != space.size:
        raise InputError(f"the grid {grid} does not have the problem's {space.size} points")
    shape = [length for length in grid if length > 1] or [1]
    most = _CURVE_POINTS if len(shape) == 1 else _MAP_POINTS
    middle = [length // 2 for length in shape[:-2]]
    indices = [spread(length, most) for length in shape[-2:]]
    kept = np.ravel_multi_index(np.ix_(*([i] for i in middle), *indices), shape).ravel()
    mine = kept[(kept >= space.offset) & (kept < space.offset + space.local_size)] - space.offset

    def shown(values: Any) -> Any:
        return np.concatenate(space.gather(values[mine])).reshape([len(axis) for axis in indices])

    x = _local_entries(result.x)
    # Interior and semismooth methods end near their bounds, where the gradient presses x on.
    force = result._pressure() if result.success else None
    pressed = x if force is None else x - _local_entries(force)
    at_lower = np.fmin(x, pressed) <= box.lower
    masks = {AT_LOWER: at_lower, AT_UPPER: (np.fmax(x, pressed) >= box.upper) & ~at_lower}
    shares = {label: space.count(mask) / space.size for label, mask in masks.items()}
    return Field(
        indices=indices,
        x=shown(x),
        lower=shown(box.lower),
        upper=shown(box.upper),
        active={label: shown(mask) for label, mask in masks.items() if shares[label]},
        shares=shares,
        title=f"Solution, slice [{', '.join(map(str, middle))}, :, :]" if middle else "Solution",
    )


def _local_entries(vector: Any) -> Vector:
    return np.asarray(getattr(vector, "array_r", vector))


def spread(length: int, most: int) -> Any:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)
