"""Units for each variable, each constraint and f, in which the data are of size about 1.

Equilibration by largest entries has many solutions, and the one that it finds depends on the units
that it is given. So it starts from a fit of the data's logarithms (Curtis and Reid 1972), which
does not. That fit is robust: an entry of 1e-17 or a bound of 1e20 pulls no harder than any other.

The unknowns are the exponents d that scale [[diag P, Aᵀ, q], [A, 0, b], [qᵀ, bᵀ, 0]] on both sides.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from tao_constrained.kkt import KktAssembler
from tao_constrained.problem.constrained import Constrained
from taofw.plugin import EPSILON, Point, Space, Vector

_ROUNDS = 4  # Of reweighting; each shrinks the pull of an outlier severalfold.
_MOST_ITERATIONS = 25  # Of conjugate gradients in a round. They leave only smooth errors.
_CLOSE = 0.25  # In binary digits: the scales are rounded to whole ones.
_OUTLIER = 3.0  # A misfit of more binary digits than this counts by its size, not its square.
# Votes beside an entry of the matrix. An entry of q or b that is too large does harm, and so may a
# limit that is too near. One that is too small, or too far, is often noise or stands for infinity.
_LARGE_ENTRY, _NEAR_LIMIT, _HARMLESS = 0.1, 0.01, 0.001
_SWEEPS = 4  # Of Ruiz (2001); each halves the exponent of what imbalance is left.


@attrs.define(eq=False)
class Units:
    """Powers of two, so that scaling adds no rounding."""

    values: Vector
    """Of this rank's variables, and then of its constraints."""
    f: float


def equilibrate(problem: Constrained, assembler: KktAssembler, start: Point) -> Units:
    """The data are taken relative to `start`, so that the origin does not matter either."""
    box, rows, space = problem.box, problem.constraints, assembler.space
    n, curvatures = start.x.size, problem.objective.quadratic().matrix.diagonal()
    assert curvatures is not None
    matrix = assembler.matrix(None, problem.jacobian_rows(start), curvatures, rows.space.zeros())
    values = np.concatenate((start.x, problem.values(start)))
    below = values - np.concatenate((box.lower, rows.lower))
    above = np.concatenate((box.upper, rows.upper)) - values
    is_variable = np.arange(values.size) < n
    matters = np.where(is_variable, below + above > 0, np.minimum(below, above) < math.inf)
    rounded = problem.rounded_limits(start)
    matters[n:] &= rounded == 0
    entries = _Entries(space, matrix.local_rows(), matters | is_variable)
    violation = np.maximum(-np.minimum(below, above), 0.0)[n:]
    border = np.abs(np.concatenate((start.gradient, violation))) * matters
    room = np.maximum(*(np.where(side < math.inf, side, 0.0) for side in (below, above)))
    sides = np.where(is_variable, -1.0, 1.0)
    d, last = _fit(entries, border, room * matters * (is_variable | (border == 0)), sides)
    for _ in range(_SWEEPS):
        d -= entries.largest(d) / 2
    d, last = np.rint(d), round(last)
    units = np.exp2(-sides * d - last)
    units[n:] = np.where(rounded > 0, np.ldexp(1 / EPSILON, np.frexp(rounded)[1]), units[n:])
    return Units(units, 2.0 ** (-2 * last))


class _Entries:
    """The logarithms of a symmetric matrix's entries, in the rows and columns that matter."""

    def __init__(self, space: Space, rows: Any, matters: Any) -> None:
        self.space = space
        own = np.repeat(np.arange(space.local_size), np.diff(rows.indptr))
        kept = (rows.data != 0) & matters[own] & self.whole(matters)[rows.indices]
        self._own, self._other = own[kept], rows.indices[kept]
        self._logs = np.log2(np.abs(rows.data[kept]))
        self._counts = np.bincount(self._own, minlength=space.local_size)
        self._starts = np.concatenate(([0], np.cumsum(self._counts)))

    def whole(self, v: Vector) -> Vector:
        return v if self.space.ranks == 1 else np.concatenate(self.space.gather(v))

    def misfits(self, d: Vector) -> Vector:
        """The logarithms after scaling."""
        misfits: Vector = self._logs + d[self._own] + self.whole(d)[self._other]
        return misfits

    def row_sums(self, values: Vector) -> Vector:
        return np.bincount(self._own, values, self.space.local_size).astype(np.float64)

    def matrix(self, values: Vector) -> Any:
        shape = self.space.local_size, self.space.size
        return scipy.sparse.csr_array((values, self._other, self._starts), shape=shape)

    def largest(self, d: Vector) -> Vector:
        """Of each row's misfits; zero if it has none."""
        largest, filled = self.space.zeros(), self._counts > 0
        largest[filled] = np.maximum.reduceat(self.misfits(d), self._starts[:-1][filled])
        return largest


def _fit(entries: _Entries, border: Vector, room: Vector, sides: Vector) -> tuple[Vector, float]:
    """The exponents, and that of the last row, by iteratively reweighted least squares."""
    space = entries.space
    border_logs, room_logs = (np.log2(np.where(v > 0, v, 1.0)) for v in (border, room))
    d = np.zeros(space.local_size + 1)  # Every rank holds the last entry.
    for done in range(_ROUNDS):
        own, last = d[:-1], d[-1]
        misfits = entries.misfits(own), border_logs + own + last, room_logs + sides * own + last
        weights = [1 / np.maximum(np.abs(m) / _OUTLIER, 1.0) ** bool(done) for m in misfits]
        weights[1] *= (border > 0) * np.where(done and misfits[1] > 0, _LARGE_ENTRY, _HARMLESS)
        weights[2] *= (room > 0) * np.where(done and misfits[2] < 0, _NEAR_LIMIT, _HARMLESS)
        pulls = [weight * misfit for weight, misfit in zip(weights, misfits, strict=True)]
        slope = entries.row_sums(pulls[0]) + pulls[1] + sides * pulls[2]
        d -= _solve(entries, weights, sides, np.append(slope, space.sum(np.sum(pulls[1:]))))
    return d[:-1], float(d[-1])


def _solve(entries: _Entries, weights: list[Vector], sides: Vector, rhs: Vector) -> Vector:
    """The normal equations of one round."""
    space, matrix, outer = entries.space, entries.matrix(weights[0]), weights[1] + weights[2]
    diagonal = np.append(entries.row_sums(weights[0]) + outer, space.sum(outer.sum()))
    coupling = weights[1] + sides * weights[2]

    def multiply(v: Vector) -> Vector:
        product: Vector = diagonal * v
        product[:-1] += matrix @ entries.whole(v[:-1]) + coupling * v[-1]
        product[-1] += space.dot(coupling, v[:-1])
        return product

    return _conjugate_gradients(space, multiply, np.where(diagonal > 0, diagonal, 1.0), rhs)


def _conjugate_gradients(
    space: Space, multiply: Callable[[Vector], Vector], diagonal: Vector, rhs: Vector
) -> Vector:
    """For a singular system, on vectors whose last entry is shared by all ranks."""

    def dot(a: Vector, b: Vector) -> float:
        return space.dot(a[:-1], b[:-1]) + float(a[-1] * b[-1])

    solution, residual, direction = 0 * rhs, rhs.copy(), rhs / diagonal
    square = dot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if square <= (_CLOSE * _HARMLESS) ** 2:
            break
        image = multiply(direction)
        step = square / dot(direction, image)
        solution += step * direction
        residual -= step * image
        scaled = residual / diagonal
        before, square = square, dot(residual, scaled)
        direction = scaled + square / before * direction
    return solution
