"""Certificates that linear constraints cannot be met, and that a quadratic has no lower bound.

Each is a vector whose products with the matrices have the right signs. An entry of a product counts
as zero if it is lost in the rounding of its own terms, so the certificate is exact for data that
differ from the user's by rounding (Oettli and Prager 1964), in any units. Only products are needed.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from taofw._linalg.linear_map import LinearMap
from taofw._linalg.operator import Apply
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._problem.box import Box

_ROUNDING = 1e-13  # Of a product with a few hundred terms a row.
_SLOPE = 1e-10  # Of its terms: more than a null vector's rounding error can add to a slope.
_MINOR = 1e-8  # Of the largest entry. A smaller one may hide in the rounding, so it gains nothing.
_CUTOFFS = (1e-16, 1e-13, 1e-10, 1e-7, 1e-4)  # Of its largest entry: a candidate's noise, in turn.
_SLIGHT = 1e3  # Times the cutoff: what that noise leaves in a product.
_ROUNDS, _ITERATIONS = 8, 500  # The effort of a refinement: projections, and iterations in each.


class Polyhedron:
    """The x in `box` with `rows` x within `limits`. The entries of `rows` have that `precision`.

    A candidate comes with `units`, the typical sizes of its entries, in which it is refined.
    """

    def __init__(
        self,
        box: Box,
        rows: LinearMap | None = None,
        limits: Box | None = None,
        precision: float = EPSILON,
    ) -> None:
        self._space, self._box = box.space, box
        self._limits = limits or Box(box.space.resized(0))
        self._rows = rows or LinearMap(
            self._limits.space, box.space, lambda v: v[:0], lambda y: box.space.zeros()
        )
        self._tolerance = max(_ROUNDING, 8 * precision)

    def farkas(self, y: Vector, units: Vector, margin: float = 0.0) -> Vector | None:
        """Weights near `y` with which the rows and bounds add up to 0 < 0, or None.

        A weight is positive for an upper limit. The contradiction exceeds the share `margin` of the
        limits that make it up.
        """
        space, rows = self._space, self._rows

        def must_vanish(y: Vector, slope: Vector, slight: Mask) -> Mask:
            parts = np.concatenate((_support(self._limits, y), _support(self._box, -slope)))
            return slight | (parts[y.size :] > -space.sum(np.minimum(parts, 0.0).sum()))

        y = y * _blocked(self._limits, y)
        transposed = LinearMap(space, rows.range, rows.multiply_transposed, rows.multiply)
        for weights, slope in self._candidates(transposed, y, units, must_vanish):
            major = np.abs(weights) > _MINOR * units
            counts = np.concatenate((major, _terms(transposed, weights * major) > 0))
            parts = np.concatenate((_support(self._limits, weights), _support(self._box, -slope)))
            if self._is_negative(parts, counts, margin):
                return weights
        return None

    def has_ray(
        self, d: Vector, linear: Vector, hessian: Apply, units: Vector, *, refine: bool = True
    ) -> bool:
        """Whether no limit blocks a ray near `d`, and ½ xᵀ hessian(x) + linearᵀx falls without end.

        It is for the caller to know that a point is feasible. If the ray is not to be refined, the
        `units` must give the Hessian a unit diagonal.
        """
        space, rows, m = self._space, self._rows, self._limits.space.local_size
        d, root = d * ~_blocked(self._box, d), math.sqrt(10 * self._tolerance)
        limited = np.isfinite(self._limits.lower) | np.isfinite(self._limits.upper)
        stacked = LinearMap(
            space.resized(m + d.size),
            space,
            lambda v: np.concatenate((rows.multiply(v), hessian(v))),
            lambda v: rows.multiply_transposed(v[:m]) + hessian(v[m:]),
        )

        def curvature(v: Vector) -> float:
            value, terms = space.dots((v, hessian(v)), (np.abs(v), _terms(stacked, v)[m:]))
            return value / (terms or 1.0)

        def must_vanish(v: Vector, image: Vector, slight: Mask) -> Mask:
            blocked = _blocked(self._limits, image[:m]) | (slight[:m] & limited)
            return np.concatenate((blocked, np.full(v.size, not is_concave)))

        is_concave = curvature(d) < -root  # Then f falls whatever its slope is.
        for ray, image in self._candidates(stacked, d, units, must_vanish if refine else None):
            if space.any(_blocked(self._limits, image[:m])):
                continue
            if not space.any(image[m:] != 0):
                falls = self._is_negative(linear * ray, np.abs(ray) > _MINOR * units, _SLOPE)
            elif is_concave or refine:
                falls = is_concave and curvature(ray) < -root
            else:  # A vector without curvature is a null vector to half of the digits.
                error = root * space.norm(linear * units * (ray != 0)) * space.norm(ray / units)
                falls = space.dot(linear, ray) < -error and curvature(ray) <= self._tolerance
            if falls:
                return True
        return False

    def _is_negative(self, terms: Vector, counts: Mask, margin: float) -> bool:
        """Whether the negative `terms` that count outweigh the positive ones."""
        parts = -np.minimum(terms[counts], 0.0).sum(), np.maximum(terms, 0.0).sum()
        gain, loss = self._space.sum_each(parts)
        return bool(loss < (1 - 2 * max(margin, self._tolerance)) * gain < math.inf)

    def _candidates(
        self,
        matrix: LinearMap,
        v: Vector,
        units: Vector,
        must_vanish: Callable[[Vector, Vector, Mask], Mask] | None,
    ) -> Iterator[tuple[Vector, Vector]]:
        """`v` and refinements of the same signs, each with its product less what is rounding."""
        space = matrix.domain
        if not 0 < (largest := space.max(np.abs(v) / units)) < math.inf:
            return
        for cutoff in _CUTOFFS:
            w, held = v / largest, np.zeros(matrix.range.local_size, dtype=bool)
            for done in range(_ROUNDS):
                w = w * (w * np.sign(v) > cutoff * units)
                image, terms = matrix.multiply(w), _terms(matrix, w)
                beyond = np.where(np.abs(image) <= self._tolerance * terms, 0.0, image)
                yield w, beyond
                if must_vanish is None:
                    return
                # Entries near zero are held too, or they would change sign one after another.
                held |= must_vanish(w, beyond, np.abs(image) <= _SLIGHT * cutoff * terms)
                if not space.any(held & (beyond != 0)):
                    break
                # Absolute changes remove noise, and relative ones get small entries right.
                scale = np.abs(w) if done % 2 else units * (w != 0)
                w = w - _least_change(matrix, image, held, scale, self._tolerance)
                if space.max(np.abs(w) / units) < _CUTOFFS[-1]:  # Nothing but noise is left.
                    break


def _support(box: Box, v: Vector) -> Vector:
    """The largest value in the box of each term of vᵀx."""
    return v * np.where(v > 0, box.upper, np.where(v < 0, box.lower, 0.0))


def _blocked(box: Box, v: Vector) -> Mask:
    """The entries that move towards a finite limit."""
    return np.where(v > 0, box.upper < math.inf, (v < 0) & (box.lower > -math.inf))


def _terms(matrix: LinearMap, v: Vector) -> Vector:
    """|A| |v|, from below. Terms with random factors seldom cancel three times."""
    images = [matrix.multiply(v * matrix.domain.noise(seed)) for seed in (5, 6, 7)]
    return np.asarray(np.abs(images).max(axis=0))


def _least_change(
    matrix: LinearMap, image: Vector, rows: Mask, scale: Vector, tolerance: float
) -> Vector:
    """The least change, relative to `scale`, that has that `image` in the `rows`; by CGLS.

    It stops short of singular values below the `tolerance`: theirs are the vectors that are sought.
    """
    space, terms = matrix.domain, _terms(matrix, scale)
    weights = rows / np.where(terms > 0, terms, math.inf)
    residual, change, direction, square = weights * image, space.zeros(), space.zeros(), math.inf
    goal = _ROUNDING**2 * space.dot(residual, residual)
    for _ in range(min(_ITERATIONS, 10 * space.size)):
        slope = scale * matrix.multiply_transposed(weights * residual)
        before, (square, left) = square, space.dots((slope, slope), (residual, residual))
        if not (left > max(goal, EPSILON**2) and square > (10 * tolerance) ** 2 * left):
            break
        direction = slope + square / before * direction
        product = weights * matrix.multiply(scale * direction)
        step = square / space.dot(product, product)
        change, residual = change + step * direction, residual - step * product
    return scale * change
