"""Newton's step from whole matrices, by the null-space method. Every rank holds them.

The step is taken in the singular vectors of equilibrated matrices. There a component of the slope
that is within its own error can be told from one that is not, however slight the curvature.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from taofw._linalg.space import EPSILON, Mask, Space, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.derivative import Derivative
from taofw._optimality.face import Correction, FaceSolver, SlopeError
from taofw._problem.precision import ROUNDINGS

_SWEEPS = 8  # Each halves the exponent of an imbalance (Ruiz 2001), which units may make 1e24.
_TINY = 1e-280  # Reciprocals of such numbers, times a size, would overflow.
_TRUSTED = 100.0  # An eigenvalue has two digits if it is this many times its error.
_UNDETERMINED = 1e-4  # Of the ranges: along such a direction, values may know more than slopes.
_MOST_DIRECTIONS = 8  # Each costs some evaluations. A random mixture stands for the others.


class _Solution(NamedTuple):
    step: Vector
    significant: Vector
    spread: Vector
    """A column for each direction that is not flat: the effect of the errors."""
    unopposed: Vector
    """The force along each flat direction, where it is beyond its error."""


class _Spectrum(NamedTuple):
    """The inverse of a matrix is `right` diag(1 / `values`) `left`ᵀ."""

    left: Vector
    values: Vector
    errors: Vector
    right: Vector

    @property
    def flat(self) -> Mask:
        return np.abs(self.values) <= self.errors

    def solve(
        self,
        rhs: Vector,
        noise: Vector,
        samples: Sequence[Vector] = (),
        slack: Vector | None = None,
    ) -> _Solution:
        """The forces along flat directions may be off by the `slack` too."""
        force, flat = rhs @ self.left, self.flat
        variance = sum((np.square(s @ self.left) for s in samples), 0.0)
        bound = np.sqrt(np.square(self.left.T * noise).sum(axis=1) + variance)
        curvature = np.maximum(np.abs(self.values), self.errors)
        # The error of a vector lends it a share of the others' forces.
        bound += self.errors * np.linalg.norm((force / curvature)[~flat]) * flat
        bound += 0.0 if slack is None else slack @ np.abs(self.left) * flat
        lengths, is_real = force / curvature, np.abs(force) > bound
        return _Solution(
            self.right @ (lengths * (is_real | ~flat)),
            self.right @ (lengths * is_real),
            np.abs(self.right) * (bound / curvature / ROUNDINGS * ~flat),
            force * (flat & is_real),
        )


class DenseFace(FaceSolver):
    """`ranges` are those of the variables, and none is zero."""

    is_exact = True

    def __init__(
        self, conditions: Conditions, derivative: Derivative, free: Mask, ranges: Vector
    ) -> None:
        self._conditions, self._derivative, self.free = conditions, derivative, free
        self._space, n = conditions.problem.space, conditions.variables
        self._index = np.flatnonzero(self._space.whole(free[:n]))
        self._ranges, self._is_resolved = self._short(ranges), derivative.entry_errors is None
        self._normal: _Spectrum | None = None
        tangents = None if conditions.rows is None else self._decompose_rows(free[n:])
        residuals = derivative.residuals
        if residuals is not None and residuals.triangle is not None:
            self._tangent = self._of_triangle(residuals.triangle()[:, self._index])
        else:
            self._matrix = self._entries()
            symmetric = conditions.system.minimizes
            self._tangent = self._of_hessian(tangents) if symmetric else self._of_jacobian()
        self._weak = self._tangent.flat
        self._note_curvature()

    def solve(self, rhs: Vector, error: SlopeError, rtol: float, enough: Vector) -> Correction:
        conditions, n, normal = self._conditions, self._conditions.variables, self._normal
        force, noise = self._short(rhs[:n]), self._short(error.entrywise[:n])
        samples = [self._short(sample) for sample in error.samples]
        if normal is None:
            found = self._solve_tangent(force, noise, samples)
            parts = found.step, found.significant, np.linalg.norm(found.spread, axis=1)
            step, significant, uncertainty = (conditions.padded(self._full(v)) for v in parts)
            is_ray = bool(found.unopposed.any())
        else:
            assert conditions.rows is not None
            sides = rhs[n:], error.entrywise[n:], conditions.rows.tolerance + 0 * rhs[n:]
            values, errors, slack = map(self._active, sides)
            across = normal.solve(values, errors, slack=slack)
            steps: list[tuple[Vector, Vector]] = []
            for move in (across.step, across.significant):
                found = self._solve_tangent(force - self._matrix @ move, noise, samples)
                whole = np.add(move, found.significant if steps else found.step)
                steps.append((whole, self._multipliers(force - self._matrix @ whole, across)))
            spread = np.linalg.norm(np.hstack((across.spread, found.spread)), axis=1)
            of_y = np.abs(normal.left) @ (noise @ np.abs(normal.right) / self._divisors)
            step, significant, uncertainty = (
                self._join(*pair) for pair in (*steps, (spread, of_y))
            )
            is_ray = bool(found.unopposed.any() or across.unopposed.any())
        image = conditions.join(self._derivative.matrix.multiply(step[:n]), step)
        return Correction(step, significant, uncertainty, image, True, is_ray)

    def weak_directions(self) -> list[Vector]:
        weak = self._tangent.right[:, self._weak]
        weak = weak / np.abs(weak / self._ranges[:, None]).max(axis=0, initial=_TINY)
        if (count := weak.shape[1]) > 1:
            weak = np.column_stack((weak[:, -_MOST_DIRECTIONS:], weak @ Space(count).noise(9)))
        return [self._full(direction) for direction in weak.T]

    def weak_part(self, move: Vector) -> Vector:
        basis = np.linalg.qr(self._tangent.right[:, self._weak] / self._ranges[:, None])[0]
        return self._full(basis @ (self._short(move) / self._ranges @ basis) * self._ranges)

    def _solve_tangent(self, force: Vector, noise: Vector, samples: list[Vector]) -> _Solution:
        tangent = self._tangent
        found = tangent.solve(force, noise, samples)
        unsure = np.abs(tangent.values) < _TRUSTED * tangent.errors
        if not self._is_resolved and unsure.any():
            exceeds = np.abs(force @ tangent.left) > np.abs(tangent.left.T) @ noise
            if (exceeds & unsure).any():
                self._resolve(unsure)
                found = self._tangent.solve(force, noise, samples)
        loose = (found.spread > _UNDETERMINED * self._ranges[:, None]).any(axis=0)
        self._weak = self._tangent.flat | loose
        return found

    def _multipliers(self, force: Vector, across: _Solution) -> Vector:
        """Their least change. For rows that contradict each other, it is without limit."""
        assert self._normal is not None
        assert self._conditions.rows is not None
        left = self._normal.left
        change: Vector = left @ (force @ self._normal.right / self._divisors)
        if across.unopposed.any():
            ray, y = left @ across.unopposed, self._active(self._conditions.rows.multipliers)
            size = np.abs((np.abs(y) + np.abs(change)) / self._row_scale).max() or 1.0
            change -= ray * (size / np.abs(ray / self._row_scale).max() / math.sqrt(EPSILON))
        return change

    def _decompose_rows(self, active: Mask) -> Vector | None:
        """Of the active constraints. Returns a basis of the moves that keep them."""
        rows = self._conditions.rows
        assert rows is not None
        self._rows = np.flatnonzero(rows.limits.space.whole(active))
        if not self._rows.size:
            return None
        jacobian, space = rows.jacobian, rows.limits.space
        if jacobian.has_entries:
            A = space.whole(_array(jacobian.rows[active][:, self._index]))
        else:
            axes = (_axis(space, row) for row in self._rows)
            A = np.array([self._short(jacobian.multiply_transposed(axis)) for axis in axes])
        A = np.where(np.abs(A) > _TINY, A, 0.0)
        involved, count = A.any(axis=0), self._rows.size
        scale, columns = _equilibrated(np.abs(A[:, involved]), self._ranges[involved])
        left, values, right = np.linalg.svd(A[:, involved] * columns * scale[:, None])
        error = 2 * ROUNDINGS * rows.accuracy * values.max(initial=1.0)
        rank = int(np.count_nonzero(values > error))
        normals = np.zeros((involved.size, count))
        normals[involved, :rank] = (right[:rank] * columns).T
        values = np.append(values[:rank], np.zeros(count - rank))
        self._normal = _Spectrum(left * scale[:, None], values, np.full(count, error), normals)
        self._divisors, self._row_scale = np.where(values > 0, values, math.inf), scale
        # Variables outside the rows keep their own axes, lest a large curvature hide a slight one.
        tangents, others = np.zeros((involved.size, involved.size - rank)), (~involved).sum()
        tangents[~involved, np.arange(others)] = 1.0
        null = np.where(np.abs(right[rank:]) > error, right[rank:], 0.0)
        tangents[involved, others:] = (null * columns).T
        return tangents

    def _of_hessian(self, tangents: Vector | None) -> _Spectrum:
        hessian, errors = self._matrix, self._entry_errors()
        sizes, ranges = np.abs(hessian), self._ranges
        slopes = np.abs(self._short(self._conditions.system.slope))
        if tangents is not None:
            absolute = np.abs(tangents)
            hessian, sizes = tangents.T @ hessian @ tangents, absolute.T @ sizes @ absolute
            ranges = 1 / (absolute / ranges[:, None]).max(axis=0, initial=0.0)
            slopes = slopes @ absolute
        scale = _balanced(sizes, ranges, slopes)
        values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
        vectors = vectors * scale[:, None]
        vectors = vectors if tangents is None else tangents @ vectors
        return _Spectrum(vectors, values, _errors(values, vectors, errors, vectors), vectors)

    def _of_jacobian(self) -> _Spectrum:
        matrix, slopes = self._matrix, np.abs(self._short(self._conditions.system.slope))
        rows, columns = _equilibrated(np.abs(matrix), self._ranges)
        # An equation that nothing changes is measured by its own value.
        rows = np.where(matrix.any(axis=1) | (slopes < _TINY), rows, 1 / slopes)
        left, values, right = np.linalg.svd(matrix * columns * rows[:, None])
        left, right = left * rows[:, None], right.T * columns[:, None]
        return _Spectrum(left, values, _errors(values, left, self._entry_errors(), right), right)

    def _of_triangle(self, triangle: Vector) -> _Spectrum:
        """Of RᵀR, whose eigenvalues are known as well as the singular values of R."""
        norms = np.linalg.norm(triangle, axis=0)
        scale = np.where(norms > math.sqrt(_TINY), 1 / norms, self._ranges)
        _, values, right = np.linalg.svd(triangle * scale * (norms > math.sqrt(_TINY)))
        values = np.append(values, np.zeros(scale.size - values.size))
        error = self._conditions.system.precision * values.max(initial=1.0)
        vectors = right.T * scale[:, None]
        return _Spectrum(vectors, values**2, np.full(scale.size, error**2), vectors)

    def _resolve(self, unsure: Mask) -> None:
        """Short differences cannot show a slight curvature, but long ones along it may."""
        left, values, errors, right = (part.copy() for part in self._tangent)
        tests, weak, self._is_resolved = left[:, unsure], right[:, unsure], True
        products = [self._derivative.resolve(self._full(direction)) for direction in weak.T]
        images, truncation, rounding = (
            np.array([*map(self._short, part)]) for part in zip(*products, strict=True)
        )
        # The vectors have shares in the others, which their Schur complement removes.
        shares = images @ left[:, ~unsure] / values[~unsure]
        weak = weak - right[:, ~unsure] @ shares.T
        tests = weak if self._conditions.system.minimizes else tests
        block = (images @ tests).T
        bounds = np.abs(truncation @ tests) + np.sqrt(np.square(rounding) @ np.square(tests))
        bound = max(bounds.max(), EPSILON)
        if not bound < errors[unsure].max():
            return
        if self._conditions.system.minimizes:
            values[unsure], turn = np.linalg.eigh((block + block.T) / 2)
            back = turn.T
        else:
            turn, values[unsure], back = np.linalg.svd(block)
        left[:, unsure], right[:, unsure], errors[unsure] = tests @ turn, weak @ back.T, bound
        self._tangent = _Spectrum(left, values, errors, right)
        self._note_curvature()

    def _note_curvature(self) -> None:
        _, values, errors, vectors = self._tangent
        self.is_singular, negative = bool(self._tangent.flat.any()), values < -errors
        self.downhill = self._full(vectors[:, values.argmin()]) if negative.any() else None
        if self.downhill is not None:
            # Equilibration shows the sign, but beside a zero diagonal not where f falls most.
            basis = np.linalg.qr(vectors / self._ranges[:, None])[0] * self._ranges[:, None]
            sized, turn = np.linalg.eigh(basis.T @ self._matrix @ basis)
            if sized[0] < -math.sqrt(EPSILON) * sized[-1]:
                self.downhill = self._full(basis @ turn[:, 0])

    def _entries(self) -> Vector:
        matrix, index, space = self._derivative.matrix, self._index, self._space
        if matrix.has_entries:
            rows = matrix.local_rows() if matrix.dense is None else matrix.dense
            entries = space.whole(_array(rows[self.free[: space.local_size]][:, index]))
        else:
            columns = [self._short(matrix.multiply(_axis(space, j))) for j in index]
            entries = np.reshape(columns, (index.size, index.size)).T
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError("the matrix is not finite")
        return np.where(np.abs(entries) > _TINY, entries, 0.0)

    def _entry_errors(self) -> Vector:
        errors = self._derivative.entry_errors
        if errors is None:
            return self._derivative.relative_error / ROUNDINGS / 2 * np.abs(self._matrix)
        return errors[np.ix_(self._index, self._index)]

    def _short(self, local: Vector) -> Vector:
        return self._space.whole(local)[self._index]

    def _full(self, short: Vector) -> Vector:
        return _spread(self._space, self._index, short)

    def _active(self, local: Vector) -> Vector:
        assert self._conditions.rows is not None
        return self._conditions.rows.limits.space.whole(local)[self._rows]

    def _join(self, of_x: Vector, of_y: Vector) -> Vector:
        assert self._conditions.rows is not None
        space = self._conditions.rows.limits.space
        return np.concatenate((self._full(of_x), _spread(space, self._rows, of_y)))


def _errors(values: Vector, left: Vector, entries: Vector, right: Vector) -> Vector:
    """Of each eigenvalue: the decomposition's, and that of entries which err apart."""
    own = 2 * ROUNDINGS * EPSILON * np.abs(values).max(initial=1.0)
    rows, columns = (np.abs(side).max(axis=1, initial=0.0)[:, None] for side in (left, right))
    scaled = np.square(rows * entries * columns.T)
    left, right = (
        np.square(v / np.where(s > 0, s, 1.0)) for v, s in ((left, rows), (right, columns))
    )
    return np.asarray(own + 2 * np.sqrt((left * (scaled @ right)).sum(axis=0)))


def _balanced(sizes: Vector, ranges: Vector, slopes: Vector) -> Vector:
    """D, so that D `sizes` D has entries of at most 1. An empty row is measured by its slope."""
    own = np.where(sizes.diagonal() > 0, sizes.diagonal(), (sizes @ ranges + slopes) / ranges)
    scale = np.where(own > _TINY, own**-0.5, ranges)
    for _ in range(_SWEEPS):
        largest = (sizes * scale).max(axis=1, initial=0.0) * scale
        if (largest < 2).all():
            break
        scale /= np.sqrt(np.maximum(largest, 1.0))
    return scale


def _equilibrated(sizes: Vector, ranges: Vector) -> tuple[Vector, Vector]:
    """Factors with which the largest entry of each row and column is about 1."""
    rows = 1 / _or_one((sizes * ranges).max(axis=1, initial=0.0))
    return rows, ranges / _or_one((sizes * ranges * rows[:, None]).max(axis=0, initial=0.0))


def _or_one(values: Vector) -> Vector:
    return np.where(values > _TINY, values, 1.0)


def _array(rows: Any) -> Vector:
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())


def _axis(space: Space, index: Any) -> Vector:
    return _spread(space, index, 1.0)


def _spread(space: Space, index: Any, values: Vector | float) -> Vector:
    whole = np.zeros(space.size)
    whole[index] = values
    return space.part(whole)
