"""Newton's step of a small problem, from its whole Hessian or Jacobian.

The step is taken in the eigenvectors of the equilibrated matrix. There a component of the gradient
that is within its own error counts as zero, however slight the curvature along it.
"""

import math

import numpy as np

from taofw._linalg.space import EPSILON, Vector
from taofw._problem.point import Point
from taofw._solver.stopping.neighbourhood import ACCURACY, ROUNDINGS, ZERO, Neighbourhood
from taofw._solver.stopping.small_matrix import FEATURE, UNDERFLOWING, SmallMatrix, Unbound

_COUPLED = 0.01  # A variable's size is at least this share of what would matter to an equation.
_VANISHING = 10.0  # Newton's step takes a variable a tenth of the way to zero on x^11.
_TRUSTED = 100.0  # An eigenvalue is known if it is this many times the error of the matrix.
_UNDETERMINED = 1e-2  # A direction is flat if errors move the answer by this share along it.
_UNBALANCED = 1e-4  # An equation that is off by this share of its terms holds only at a bound.
_INFORMATIVE = 1e3  # A start this much below what matters to the equations says nothing of size.


class DenseModel:
    """Every rank holds the whole model, on the variables that no bound holds."""

    def __init__(self, near: Neighbourhood) -> None:
        self.near, self._unbound = near, Unbound(near)
        self._part, self._local = self._unbound.gather, self._unbound.scatter
        self._source = SmallMatrix(near, self._unbound)
        self.solve()
        if near.matrix is None and self.values.min(initial=math.inf) < _TRUSTED * self.error:
            self._source.sharpen(self.free)
            self.solve()

    def solve(self) -> None:
        """Find the step from where `near` now is, and compare it with the sizes."""
        source = self._source
        self.matrix, self.error, self.steps = source.entries, source.error, source.steps
        near, matrix, part = self.near, np.abs(self.matrix), self._part
        x, g, travel = part(near.x), part(near.slope), part(near.travel)
        lower, upper = part(near.box.lower), part(near.box.upper)
        magnitude, extent = np.abs(x), part(near.extent)
        coupled = _finite(_COUPLED * self._mattering(matrix @ extent))
        size = np.maximum(extent, np.minimum(coupled, magnitude))
        # A variable belongs on its bound if it is nearer to that than its equation is to zero.
        ends = np.where(x < lower, lower, np.where((x > upper) | (g < 0), upper, lower))
        reach = np.maximum(size, coupled)
        gap, terms = np.abs(x - ends), matrix @ reach
        pressed = gap * terms < np.abs(g) * reach
        pressed |= (gap * matrix.diagonal() < np.abs(g)) & (np.abs(g) > _UNBALANCED * terms)
        self.free = free = ~(pressed | (x < lower) | (x > upper) | ((x == ends) & (g != 0)))
        self.step = step = np.where(free, 0.0, ends - x)
        self._decompose(np.maximum(magnitude, travel))
        self._noise = ROUNDINGS * near.epsilon * (np.abs(g) + matrix @ magnitude)
        self._noise += part(near.gradient_error())
        force = self.left.T @ (g + self.matrix @ step)[free]
        doubt = np.sqrt(np.square(self.left.T) @ np.square(self._noise[free]))
        curvature = np.maximum(self.values, self.error)
        self._unknown = unknown = np.abs(force) <= doubt
        step[free] = self.right @ np.where(unknown, 0.0, -force / curvature)
        self.vanishing = magnitude <= _VANISHING * np.abs(step)
        near_zero = np.maximum(coupled, ZERO * travel * (x == 0))
        size = np.maximum(size, near_zero * self.vanishing)
        self.size = size = np.maximum(size, ROUNDINGS * near.epsilon / ACCURACY * magnitude)
        self.failing = np.abs(step) > ACCURACY * size
        self.excess = _ratio(step, ACCURACY * size) if source.is_finite else math.inf
        self.excess = max(self.excess, near.unrealized(-float(g @ step)))
        self.reach = _ratio(step, np.maximum(size, magnitude))
        """The step, relative to x."""
        spread = np.abs(self.right) * (doubt / curvature)
        span = np.maximum(magnitude, travel)[free, None]
        undetermined = (spread > _UNDETERMINED * span).any(axis=0) & unknown
        self.flat = (self.values <= self.error) | undetermined
        self.accuracy = max(ACCURACY, _ratio(spread[:, unknown & ~self.flat], span))

    @property
    def is_flat(self) -> bool:
        """Whether there are free variables, and none has any effect."""
        return bool(self.flat.size and not self.matrix.any())

    def newton(self) -> Vector:
        return self._local(self.step)

    def last_digits(self, point: Point) -> Vector:
        """The step from a nearby `point`, also where the gradient may be nothing but error."""
        force = self.left.T @ self._part(self.near.problem.slope(point))[self.free]
        step = self.right @ np.where(self.values > self.error, -force / self.values, 0.0)
        return self._local(self._on_free(step))

    def contraction(self, point: Point) -> float:
        """The step from `point` over that from x, by the same matrix."""
        force = self.left.T @ self._part(self.near.problem.slope(point))[self.free]
        step = self.right @ (force * ~self._unknown / np.maximum(self.values, self.error))
        size = np.where(self.size > 0, self.size, math.inf)
        return _ratio(step, size[self.free]) / (_ratio(self.step, size) or math.nan)

    def gradient_error(self) -> Vector:
        return self._local(self._noise)

    def to_zero(self) -> Vector | None:
        """The step that also zeroes the variables that seem to go there, if all others are done."""
        x = self._part(self.near.x)
        zeroed = self.free & self.vanishing & self.failing & (x != 0)
        if (self.failing & self.free & ~zeroed).any() or not self.failing.any():
            return None
        return self._local(np.where(zeroed, -x, self.step * ~self.free))

    def downhill(self) -> Vector | None:
        """A direction of negative curvature, about as long as x."""
        if not (self.near.symmetric and self.signed.min(initial=0.0) < -_TRUSTED * self.error):
            return None
        span = self._part(np.maximum(self.near.magnitude, self.near.travel))
        # Equilibration shows the sign surely, but beside a zero diagonal not where f falls most.
        sizes = np.where(span > 0, span, 1.0)[self.free]
        sized = _finite(self.matrix[self.free][:, self.free] * sizes * sizes[:, None])
        candidates = self.right[:, self.signed.argmin()] / sizes, np.linalg.eigh(sized)[1][:, 0]
        steepest = min(candidates, key=lambda v: _curvature(sized, v / np.abs(v).max()))
        return self._as_long_as(span, steepest * sizes)

    def weak_directions(self) -> list[Vector]:
        """Those whose curvature is in doubt, each about as long as x."""
        span = self._part(np.maximum(self.near.magnitude, self.near.travel))
        weak = self.right.T[self.flat | (self.values < _TRUSTED * self.error)]
        return [self._as_long_as(span, direction) for direction in weak]

    def _as_long_as(self, span: Vector, direction: Vector) -> Vector:
        direction = self._on_free(direction)
        return self._local(direction / _ratio(direction, np.where(span > 0, span, 1.0)))

    def way_back(self) -> Vector | None:
        """The way to the start, as far as it lies in directions without curvature."""
        if not self.flat.any():
            return None
        flat, way = self.right[:, self.flat], self._part(self.near.origin - self.near.x)[self.free]
        move = flat @ (flat.T @ (way / np.square(self._columns)))
        return self._local(self._on_free(move)) if move.any() else None

    def longer_probe(self) -> tuple[Vector, Vector]:
        """A move beyond the probes, and the sizes of the variables."""
        near = self.near
        uneven = 1 + np.abs(self._part(near.space.noise(8)))
        length = np.minimum(FEATURE * np.abs(self.steps), np.maximum(self.size, abs(self.steps)))
        move = np.sign(self.steps) * length * uneven / 2 * self.free
        return self._local(move), self._local(self.size)

    def multiply(self, v: Vector, absolute: bool = False) -> Vector:
        return self._local((np.abs(self.matrix) if absolute else self.matrix) @ self._part(v))

    def probe_steps(self) -> Vector:
        return self._local(np.abs(self.steps))

    def units(self, at_start: bool) -> Vector:
        """The natural unit of each variable; zero where there is no telling."""
        near, matrix = self.near, np.abs(self.matrix)
        magnitude, g = self._part(near.magnitude), self._part(near.slope)
        span = np.maximum(magnitude, self._part(near.travel))
        mattering = self._mattering(np.abs(g) + matrix @ magnitude)
        telling = (mattering > _INFORMATIVE * span) & (mattering < math.inf)
        units = np.where(telling, mattering, span)
        diagonal = np.diagonal(matrix)
        if near.symmetric and (known := (diagonal > 0) & (units > 0)).any():
            roots, sizes = np.sqrt(diagonal[known]), units[known]
            if not at_start:
                units = np.minimum(np.median(roots * sizes) / diagonal**0.5, _INFORMATIVE * units)
            elif np.log(roots * sizes).var() > np.log(roots).var():
                units[known] = sizes.max()  # The curvature is more even in the present units.
        return self._local(units)

    def _mattering(self, terms: Vector) -> Vector:
        """How large each variable must be to equal the `terms` of some equation."""
        ratios = np.where(self.matrix != 0, terms[:, None] / np.abs(self.matrix), math.inf)
        return np.asarray(ratios.min(axis=0, initial=math.inf))

    def _decompose(self, span: Vector) -> None:
        """The inverse on the free variables is `right` diag(1 / `values`) `left`ᵀ."""
        matrix = self.matrix[self.free][:, self.free]
        span = np.where(span > 0, span, 1.0)[self.free]
        size = np.abs(matrix)
        if self.near.symmetric:
            # An equation without curvature is measured by its own value.
            own = np.diagonal(size)
            slope = np.abs(self._part(self.near.slope))[self.free] / span
            rows = columns = (
                np.where(own > 0, own, np.where(slope > UNDERFLOWING, slope, 1.0)) ** -0.5
            )
            largest = (size * rows * rows[:, None]).max(axis=0, initial=0.0)
            rows = columns = rows / np.sqrt(np.where(largest > 0, largest, 1.0))
            self.signed, left = np.linalg.eigh(_finite(matrix * rows * rows[:, None]))
            self.values, right = np.abs(self.signed), left
        else:
            value = np.abs(self._part(self.near.slope))[self.free]
            terms = size @ span
            rows = 1 / np.where(terms > 0, terms, np.where(value > UNDERFLOWING, value, 1.0))
            largest = (size * rows[:, None]).max(axis=0, initial=0.0)
            columns = np.where(largest > 0, 1 / largest, span)
            left, self.values, turned = np.linalg.svd(_finite(matrix * columns * rows[:, None]))
            self.signed, right = self.values, turned.T
        self.left, self.right, self._columns = (
            rows[:, None] * left,
            columns[:, None] * right,
            columns,
        )

    def _on_free(self, values: Vector) -> Vector:
        spread = np.zeros(self._unbound.count)
        spread[self.free] = values
        return spread


def _curvature(matrix: Vector, v: Vector) -> float:
    """At most, given the rounding of its terms."""
    return float(v @ matrix @ v + ROUNDINGS * EPSILON * np.abs(v) @ np.abs(matrix) @ np.abs(v))


def _finite(values: Vector) -> Vector:
    return np.where(np.isfinite(values), values, 0.0)


def _ratio(values: Vector, sizes: Vector) -> float:
    """The largest; zero over zero counts as zero."""
    return float((np.abs(values) / sizes).max(initial=0.0, where=values != 0))
