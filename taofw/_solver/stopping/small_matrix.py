"""The whole Hessian or Jacobian of a small problem: from the user's routine, or else by probes."""

import math
from typing import Any

import numpy as np

from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._problem.precision import shortest_step
from taofw._solver.stopping.neighbourhood import ROUNDINGS, ZERO, Neighbourhood

UNDERFLOWING = 1e-280  # Reciprocals of such numbers, times a size, would overflow.
FEATURE = 100.0  # The matrix must hold for this many times the length of its probes.
_MOST_ROUNDS, _GROW = 7, 1e4  # For a probe that is too short: enough for units off by 1e24.
_FURTHEST = 1e-2  # Of a variable's size; further out, the matrix is that of another place.


class Unbound:
    """The variables that no bound holds. Every rank has all their entries, in a short array."""

    def __init__(self, near: Neighbourhood) -> None:
        self._space = space = near.space
        lower, upper = self._whole(near.box.lower), self._whole(near.box.upper)
        x, g = self._whole(near.x), self._whole(near.slope)
        held = ((x == lower) & (g > 0)) | ((x == upper) & (g < 0)) | (lower == upper)
        self._index = np.flatnonzero(~held)
        self._mine = slice(space.offset, space.offset + space.local_size)
        self.count = self._index.size
        self.lower, self.upper = lower[self._index], upper[self._index]

    def gather(self, local: Any) -> Vector:
        """From this rank's entries of a vector, or from a number."""
        if not isinstance(local, np.ndarray):
            return np.full(self.count, local)
        return self._whole(local)[self._index]

    def scatter(self, short: Vector) -> Vector:
        whole = np.zeros(self._space.size)
        whole[self._index] = short
        return whole[self._mine]

    def axis(self, position: int) -> Vector:
        whole = np.zeros(self._space.size)
        whole[self._index[position]] = 1.0
        return whole[self._mine]

    def _whole(self, local: Vector) -> Vector:
        return local if self._space.ranks == 1 else np.concatenate(self._space.gather(local))


class SmallMatrix:
    """`entries` has a relative `error`, and holds over `steps` of the variables."""

    entries: Vector
    error: float
    is_finite: bool

    def __init__(self, near: Neighbourhood, unbound: Unbound) -> None:
        self._near, self._unbound, self._gather = near, unbound, unbound.gather
        self.steps = self._first_steps()
        if near.matrix is None:
            self._probe()
        else:
            products = (near.matrix.multiply(unbound.axis(j)) for j in range(unbound.count))
            columns = [unbound.gather(product) for product in products]
            self._keep(np.reshape(columns, (unbound.count,) * 2).T, EPSILON)

    def sharpen(self, free: Mask) -> None:
        """Central differences with longer steps, for eigenvalues that the first ones cannot see."""
        gain, matrix = self.error ** (-1 / 3), self.entries.copy()
        steps = np.abs(self.steps) * gain
        roomy = np.minimum(*self._room()) > steps
        for j in np.flatnonzero(roomy & free).tolist():
            column = (self._change(j, steps[j]) - self._change(j, -steps[j])) / (2 * steps[j])
            if np.isfinite(column).all():
                matrix[:, j] = np.where(np.abs(column) * gain > self._uncertain[:, j], column, 0.0)
                self._uncertain[:, j] /= gain
        was_finite = self.is_finite
        self._keep(self._symmetrized(matrix), self.error / (gain if roomy[free].all() else 1.0))
        self.is_finite = was_finite

    def _keep(self, matrix: Vector, error: float) -> None:
        size = np.abs(matrix)
        self.is_finite = bool(np.isfinite(size.sum()))
        self.entries = np.where((size >= UNDERFLOWING) & (size < math.inf), matrix, 0.0)
        self.error = error

    def _first_steps(self) -> Vector:
        near, root = self._near, math.sqrt(self._near.epsilon)
        steps = np.maximum(near.extent, ZERO**2 * near.travel) * root
        steps = np.maximum(steps, shortest_step(near.x, near.epsilon))
        if near.differenced:
            steps = np.maximum(steps, near.problem.difference_steps(near.x))
        return self._inside(self._gather(np.where(steps > 0, steps, root)))

    def _room(self) -> tuple[Vector, Vector]:
        x = self._gather(self._near.x)
        return self._unbound.upper - x, x - self._unbound.lower

    def _inside(self, lengths: Vector) -> Vector:
        """Steps of these lengths: downhill, or else to the side that has more room."""
        above, below = self._room()
        either = np.minimum(above, below) > FEATURE * lengths
        upwards = np.where(either, self._gather(self._near.slope) <= 0, above >= below)
        return np.where(upwards, np.minimum(lengths, above), -np.minimum(lengths, below))

    def _change(self, position: int, step: float) -> Vector:
        """Of the gradient, over a step in one variable; NaN where a value is undefined."""
        near = self._near
        probe = near.along(self._unbound.axis(position), step)
        taken = self._gather(probe.x - near.x)[position]
        change = self._gather(probe.gradient - near.point.gradient)
        scaled: Vector = change * (step / taken if probe.fun < math.inf and taken else math.nan)
        return scaled

    def _probe(self) -> None:
        """Difference each column, with a longer step for as long as that drowns in error."""
        near, gather, count = self._near, self._gather, self._unbound.count
        g, magnitude = np.abs(gather(near.slope)), gather(near.magnitude)
        extra = gather(near.gradient_error())
        needed = min(1e3, 0.03 / math.sqrt(near.epsilon))  # Three digits; two in float32.
        changes, pending = np.zeros((count, count)), list(range(count))
        for attempt in range(_MOST_ROUNDS):
            for j in pending:
                change = self._change(j, self.steps[j])
                defined = math.isfinite(change.sum())
                changes[:, j] = change if defined else -self._change(j, -self.steps[j])
            matrix = changes / self.steps
            noise = extra + near.epsilon * (g + np.fmax(np.abs(matrix), 0.0) @ magnitude)
            resolution = np.minimum(np.fmax(np.abs(changes) / noise[:, None], 0.0), 1 / EPSILON)
            best = resolution.diagonal() if near.symmetric else resolution.max(axis=0, initial=0)
            if near.differenced or attempt == _MOST_ROUNDS - 1 or not (best < needed).any():
                break
            # Only a variable that is pushed is followed far from x.
            cap = _FURTHEST * np.maximum(np.maximum(gather(near.travel), magnitude), 1.0)
            limit = np.where(near.symmetric & (g > ROUNDINGS * noise), math.inf, cap)
            longer = np.abs(self.steps) * np.minimum(3 * needed / best, _GROW)
            longer = self._inside(np.minimum(longer, limit))
            grows = (best < needed) & (np.abs(longer) > 2 * np.abs(self.steps))
            # Where the gradient is zero and stays so, any change further out is another place's.
            grows &= changes.any(axis=0) | (g > 0 if near.symmetric else g.any())
            if not (pending := np.flatnonzero(grows & np.isfinite(changes).all(axis=0)).tolist()):
                break
            self.steps[pending] = longer[pending]
        matrix[(resolution < 1) & np.isfinite(matrix)] = 0.0
        self._uncertain = noise[:, None] / np.abs(self.steps)
        worst = np.maximum(best[best > 1], needed).min(initial=math.inf)
        self._keep(self._symmetrized(matrix), max(1 / worst, self._truncation()))

    def _truncation(self) -> float:
        """The error of a one-sided difference is about its step's share of the variable."""
        near = self._near
        if not near.differenced:
            return math.sqrt(near.epsilon)
        shares = np.abs(self.steps) / self._gather(np.maximum(near.magnitude, near.travel))
        return float(np.clip(shares.max(initial=0.0), near.epsilon**0.5, near.epsilon ** (1 / 3)))

    def _symmetrized(self, matrix: Vector) -> Vector:
        """Of two entries that should be equal, trust the better one."""
        if not self._near.symmetric:
            return matrix
        matrix = np.where(self._uncertain < self._uncertain.T, matrix, matrix.T)
        return (matrix + matrix.T) / 2
