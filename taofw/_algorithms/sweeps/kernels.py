"""The compiled loops of `Sweeps`. The matrix is symmetric, so a row also serves as a column."""

from typing import NamedTuple

from taofw._algorithms.sweeps.ordering import Renumbered, Triangle
from taofw._linalg.kernels.compiled import inlined_kernel, kernel, summing_kernel
from taofw._linalg.multigrid.kernels import Indices, row_product
from taofw._linalg.space import Vector


class Direction(NamedTuple):
    """A vector, and its product with the matrix."""

    step: Vector
    image: Vector


class Iterate(NamedTuple):
    """A point in its box."""

    x: Vector
    gradient: Vector
    lower: Vector
    upper: Vector


@inlined_kernel
def sweep(upper_triangle: Triangle, weight: Vector, at: Iterate, out: Direction) -> None:
    """Move by a forward and a backward projected sweep, which read the upper triangle only.

    `out` receives the move and its image; the gradient stays as it was.
    """
    begins, ends, columns, values, diagonal = upper_triangle
    x, gradient, lower, upper = at
    step, image = out
    for i in range(x.size):
        image[i] = 0.0
    for i in range(x.size):
        wanted = -weight[i] * (gradient[i] + image[i])
        step[i] = change = min(max(wanted, lower[i] - x[i]), upper[i] - x[i])
        if change != 0.0:
            for k in range(begins[i], ends[i]):
                image[columns[k]] += values[k] * change
    for i in range(x.size - 1, -1, -1):
        total = image[i] + diagonal[i] * step[i]
        total += row_product(columns, values, begins[i], ends[i], step)
        wanted = step[i] - weight[i] * (gradient[i] + total)
        move = min(max(wanted, lower[i] - x[i]), upper[i] - x[i])
        change, step[i] = move - step[i], move
        image[i] = total + diagonal[i] * change
        if change != 0.0:
            for k in range(begins[i], ends[i]):
                image[columns[k]] += values[k] * change


@kernel
def take(at: Iterate, move: Direction, last: Direction, stopped: Indices) -> int:
    """Make the move. Lists the variables that are at a bound and in either direction."""
    x, gradient, lower, upper = at
    count = 0
    for i in range(x.size):
        step = move.step[i]
        gradient[i] += move.image[i]
        low, high = step <= lower[i] - x[i], step >= upper[i] - x[i]
        x[i] = lower[i] if low else upper[i] if high else min(max(x[i] + step, lower[i]), upper[i])
        stopped[count] = i
        count += (low | high) & ((step != 0.0) | (last.step[i] != 0.0))
    return count


@inlined_kernel
def _add_row(matrix: Renumbered, i: int, factor: float, image: Vector) -> None:
    (starts, columns, values), order, place = matrix
    if order.size:
        for k in range(starts[order[i]], starts[order[i] + 1]):
            image[place[columns[k]]] += values[k] * factor
    else:
        for k in range(starts[i], starts[i + 1]):
            image[columns[k]] += values[k] * factor


@kernel
def leave_out(matrix: Renumbered, variables: Indices, direction: Direction) -> None:
    """Take these variables out of the direction."""
    for i in variables:
        entry = direction.step[i]
        if entry != 0.0:
            direction.step[i] = 0.0
            _add_row(matrix, i, -entry, direction.image)


@summing_kernel
def plane(at: Iterate, move: Direction, last: Direction) -> tuple[float, ...]:
    """The two slopes, the three curvatures, and the square of the projected gradient."""
    x, gradient, lower, upper = at
    slope = last_slope = curvature = mixed = last_curvature = square = 0.0
    for i in range(x.size):
        entry = gradient[i]
        slope += entry * move.step[i]
        last_slope += entry * last.step[i]
        curvature += move.step[i] * move.image[i]
        mixed += last.step[i] * move.image[i]
        last_curvature += last.step[i] * last.image[i]
        held = ((x[i] <= lower[i]) & (entry > 0)) | ((x[i] >= upper[i]) & (entry < 0))
        square += 0.0 if held else entry * entry
    return slope, last_slope, curvature, mixed, last_curvature, square


@kernel
def combine(
    matrix: Renumbered, at: Iterate, along: float, move: Direction, across: float, last: Direction
) -> None:
    """Make `last` the projection of along * move + across * last."""
    x, _, lower, upper = at
    step, image = last
    for i in range(x.size):
        step[i] = along * move.step[i] + across * step[i]
        image[i] = along * move.image[i] + across * image[i]
    for i in range(x.size):
        inside = min(max(step[i], lower[i] - x[i]), upper[i] - x[i])
        if inside != step[i]:
            change, step[i] = inside - step[i], inside
            _add_row(matrix, i, change, image)


@summing_kernel
def rise(gradient: Vector, direction: Direction) -> float:
    """The change of the objective over the whole step."""
    total = 0.0
    for i in range(gradient.size):
        total += direction.step[i] * (gradient[i] + 0.5 * direction.image[i])
    return total


@kernel
def extrapolate(at: Iterate, move: Direction, last: Direction) -> None:
    """Go on by `last`, which then takes in the move before it."""
    x, gradient, lower, upper = at
    for i in range(x.size):
        step = last.step[i]
        low, high = step <= lower[i] - x[i], step >= upper[i] - x[i]
        x[i] = lower[i] if low else upper[i] if high else min(max(x[i] + step, lower[i]), upper[i])
        last.step[i] += move.step[i]
    for i in range(x.size):
        gradient[i] += last.image[i]
        last.image[i] += move.image[i]


@kernel
def skewness(upper: Triangle, v: Vector) -> tuple[float, float, float]:
    """With s = (D/2 + U) v: sᵀD⁻¹s in the rows where v is not zero, vᵀDv and vᵀAv."""
    begins, ends, columns, values, diagonal = upper
    skew = size = curvature = 0.0
    for i in range(v.size):
        if v[i] != 0.0 and diagonal[i] > 0:
            total = 0.5 * diagonal[i] * v[i]
            for k in range(begins[i], ends[i]):
                total += values[k] * v[columns[k]]
            skew += total * total / diagonal[i]
            size += diagonal[i] * v[i] * v[i]
            curvature += 2 * total * v[i]
    return skew, size, curvature


@inlined_kernel
def split_product(
    upper: Triangle, root: Vector, relaxation: float, v: Vector, out: Direction
) -> None:
    """The product with the matrix between the two halves of SSOR, by Eisenstat's trick (1981).

    With W = D / relaxation, and `root` the square root of W⁻¹ or zero, the step is
    (W + U)⁻¹ W^½ v, and the image is W^½ (W + L)⁻¹ A times the step.
    """
    begins, ends, columns, values, _ = upper
    step, image = out
    for i in range(v.size - 1, -1, -1):
        total = row_product(columns, values, begins[i], ends[i], step)
        step[i], image[i] = root[i] * (v[i] - root[i] * total), 0.0
    for i in range(v.size):
        scaled = step[i] / root[i] if root[i] else 0.0
        rest = v[i] + (relaxation - 2) * scaled - root[i] * image[i]
        image[i], rest = scaled + rest, rest * root[i]
        for k in range(begins[i], ends[i]):
            image[columns[k]] += values[k] * rest
