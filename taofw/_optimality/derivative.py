"""The derivative of the slope in x: the user's matrix, Gauss and Newton's, or differences."""

import functools
import math
from typing import NamedTuple

import numpy as np

from taofw._linalg.derived import Magnitudes, finite_part, summed
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import EPSILON, Vector
from taofw._optimality.conditions import Conditions
from taofw._problem.box import Box
from taofw._problem.differences.jacobian import JacobianDifferences, Steps
from taofw._problem.differences.stencil import box_around, directional_derivative
from taofw._problem.optimality_system import evaluated_matrix
from taofw._problem.precision import ROUNDINGS, shortest_step

_UNEVEN = 1e6  # Between the rows of a matrix. A graded mesh seldom explains that much; units do.
_POOLED = 0.1  # Of the largest size. A smaller one is often so by chance, and would drown a probe.
_LONG = 3e-2  # Of a variable's range; further out, the matrix is that of another place.


class Product(NamedTuple):
    image: Vector
    truncation: Vector
    """An estimate of that error, with its sign."""
    rounding: Vector
    """A bound on each entry's."""


class Derivative:
    """At the point of `conditions`. Without `trusts_given`, it takes differences in any case."""

    def __init__(self, conditions: Conditions, *, trusts_given: bool = True) -> None:
        self._conditions, self.system = conditions, conditions.system
        self._problem, self._x, system = conditions.problem, conditions.x, conditions.system
        self.space = space = self._problem.space
        self.residuals = system.residuals if trusts_given else None
        self._known = None if self.residuals else evaluated_matrix(system.matrix)
        given = evaluated_matrix(system.field_matrix) if trusts_given else None
        self.is_given = bool(self.residuals or given or system.field is None)
        self.entry_errors: Vector | None = None
        """Of a whole matrix by differences."""
        self.share = min(64 * math.sqrt(system.precision), system.precision ** (1 / 3))
        """Of the sizes: the length of a probe, 64 times that at which its two errors balance."""
        self.check_share = min(100 * self.share, math.sqrt(self.share))
        """That of a longer one, over which the matrix must still hold."""
        self._magnitudes: Magnitudes | None = None
        self.sample: tuple[Vector, Vector] | None = None
        """A random direction and its product, if one was made."""
        if self.residuals:
            self.matrix: Operator = MatrixFree(space, self._gauss_newton, self._gauss_newton)
        elif self.is_given:
            matrix = summed(self._problem.backend, self._known, given) if given else self._known
            assert matrix is not None, "an optimality system has a matrix or a field"
            self._use(finite_part(self._problem.backend, matrix))
        else:
            self.matrix = MatrixFree(space, self.product)

    def magnitudes(self, v: Vector) -> Vector:
        """|A| v. Without entries, it is estimated."""
        if self._magnitudes is not None:
            return self._magnitudes.multiply(v)
        if self.residuals is not None:
            return np.square(self.residuals.column_norms) * v
        response, ratios = self._response, v / self.sizes
        return response * np.maximum(ratios, min(1.0, self.space.max(ratios)))

    def column_magnitudes(self, v: Vector) -> Vector:
        """|A|ᵀ v."""
        has_own = self._magnitudes is not None and not self.system.minimizes
        return (self._magnitudes.multiply_transposed if has_own else self.magnitudes)(v)  # type: ignore[union-attr]

    @functools.cached_property
    def diagonal(self) -> Vector:
        """Its magnitude, or an estimate of that."""
        if (diagonal := self.matrix.diagonal()) is not None:
            return np.abs(diagonal, out=diagonal)
        if self.is_given:
            return self.magnitudes(self.sizes) / self.sizes
        return self._response / self.sizes

    @functools.cached_property
    def own_sizes(self) -> Vector:
        """The variables' sizes, but none so small that a probe would be lost in rounding."""
        problem, x = self._problem, self._x
        least = shortest_step(x, problem.precision.gradient_epsilon)
        if problem.approximates_gradient:
            least = np.maximum(least, problem.difference_steps(x))
        sizes = np.maximum(problem.scaling.sizes(x), least / self.share)
        return np.where(sizes > 0, sizes, problem.scaling.lengths(x))

    @functools.cached_property
    def sizes(self) -> Vector:
        """For probes: the small ones are raised, unless that is known to leave their range."""
        own, ranges = self.own_sizes, self._problem.scaling.ranges(self._x)
        pooled = np.maximum(own, _POOLED * self.space.max(own * (ranges > 0)))
        within = _LONG / self.check_share * ranges
        return np.where(ranges > 0, np.maximum(own, np.minimum(pooled, within)), pooled)

    def response(self, sizes: Vector, seed: int) -> tuple[Vector, Vector]:
        """A move of all variables by about their `sizes`, into the box, and its product."""
        box, x, draw = self.system.box, self._x, self.space.noise(seed)
        move = sizes * (draw + np.sign(draw)) / 2
        if box.bounded:
            slope, ahead = self.system.slope, x + self.share * move
            move = np.where((ahead < box.lower) | (ahead > box.upper), -move, move)
            move *= ~(box.binding(x, slope) & (slope != 0)) & (box.lower < box.upper)
        if self.is_given:
            return move, self.matrix.multiply(move)
        return move, self._differenced(move, self.share * sizes)

    def resolve(self, v: Vector) -> Product:
        """The product with a direction of slight curvature, by long probes and extrapolation."""
        steps = max(_LONG, self.share) * self.sizes
        long, short = (
            (self._differenced(v, h) - self._differenced(-v, h)) / 2 for h in (steps, steps / 2)
        )
        rounding = self._slope_error * self.space.largest_ratio(v, steps)
        return Product((4 * short - long) / 3, (long - short) / 3, rounding)

    @property
    def relative_error(self) -> float:
        """Of the matrix, roughly."""
        if not self.is_given:
            return self.share
        # The matrix of a quadratic is exact, since it defines the problem.
        return 2 * ROUNDINGS * (self.system.accuracy if self.system.field else EPSILON)

    def product_error(self, v: Vector) -> Vector:
        """Of `matrix.multiply(v)`."""
        if self.is_given:
            return self.relative_error * self.magnitudes(np.abs(v))
        reach = self.space.largest_ratio(v, self.sizes)
        return reach * (self._slope_error / self.share + self.share * self._response)

    def assemble(self, *, central: bool = True) -> Vector:
        """Take differences for the whole matrix. Returns their steps for one side."""
        problem, space, x, system = self._problem, self.space, self._x, self.system
        # A variable that has no effect nearby is not sent far away in search of one.
        reach = np.where(x == 0, math.inf, np.maximum(np.abs(x), problem.precision.lengths(x)) / 4)
        box = box_around(system.box, x)
        near = Box(space, np.maximum(box.lower, x - reach), np.minimum(box.upper, x + reach))
        differences = JacobianDifferences(self._slope, problem.backend, problem.backend, near)
        precision, own = system.precision, self.own_sizes
        forward = np.maximum(math.sqrt(precision) * own, shortest_step(x, EPSILON))
        differences.memory = Steps(forward, 10 * precision ** (1 / 3) * own * (x != 0), np.abs(x))
        noise = (self._conditions.known_error + 0 * self._conditions.z)[: x.size]
        noise += precision * np.abs(self._base)
        is_noisy = (
            precision > problem.precision.gradient_epsilon or problem.precision.has_slope_noise
        )
        found = differences.at(
            x, self._base, central=central, precision=precision, noise=noise if is_noisy else None
        )
        rows, steps = space.whole(found.rows), differences.memory
        lengths = space.whole(steps.central if central else steps.forward)
        rounding = problem.precision.gradient_epsilon * (np.abs(rows) @ space.whole(np.abs(x)))
        errors = (space.whole(noise) + rounding)[:, None] / np.where(lengths > 0, lengths, math.inf)
        rows = np.where(np.abs(rows) <= errors, 0.0, rows)
        errors += 100 * precision ** (2 / 3) * np.abs(rows)
        if system.minimizes:  # Of two entries that should be equal, the better one is kept.
            errors[:, space.whole(near.lower == near.upper)] = math.inf
            unexplained = np.maximum(np.abs(rows - rows.T) - errors - errors.T, 0.0)
            rows = np.where(errors <= errors.T, rows, rows.T)
            errors = np.nan_to_num(np.minimum(errors, errors.T), posinf=0.0) + unexplained
        self.entry_errors = errors
        self._use(problem.backend.assemble(space.part(rows), symmetrize=system.minimizes))
        return steps.forward

    def _use(self, matrix: Operator) -> None:
        self.matrix, self._magnitudes = matrix, Magnitudes(self._problem.backend, matrix)
        vars(self).pop("diagonal", None)

    @functools.cached_property
    def _base(self) -> Vector:
        field, known = self.system.field, self.system.field_value
        assert field is not None
        return field(self._x) if known is None else known

    @functools.cached_property
    def _response(self) -> Vector:
        """How much each entry of the slope changes when all variables move by their `sizes`."""
        self.sample = self.response(self.sizes, 3)
        response = np.abs(self.sample[1])
        spread = self.space.max(response) / self.space.min(response[response > 0])
        if not spread <= _UNEVEN and self.space.any(self.sizes != self.own_sizes):
            self.sizes = self.own_sizes  # A variable may be small only for its unit.
            self.sample = self.response(self.sizes, 3)
        return np.nan_to_num(np.abs(self.sample[1]), posinf=0.0)

    @property
    def _slope_error(self) -> Vector:
        terms = self.magnitudes(np.abs(self._x)) + np.abs(self._base)
        known = (self._conditions.known_error + 0 * self._conditions.z)[: self._x.size]
        return ROUNDINGS * self._problem.precision.gradient_epsilon * terms + known

    def _slope(self, x: Vector) -> Vector:
        """But for a constant."""
        assert self.system.field is not None
        value = self.system.field(x)
        return value if self._known is None else value + self._known.multiply(x - self._x)

    def _differenced(self, v: Vector, steps: Vector) -> Vector:
        x, box = self._x, self.system.box

        def change(y: Vector) -> Vector:
            ahead = self._slope(y) - self._base
            if self.space.all(np.isfinite(ahead)):
                return ahead
            return self._base - self._slope(box_around(box, x).project(2 * x - y))

        return directional_derivative(change, box, x, v, steps)

    def product(self, v: Vector) -> Vector:
        """By differences. It improves the magnitudes, as one product's terms may cancel."""
        response = vars(self).get("_response", 0 * v)
        product = self._differenced(v, self.share * self.sizes)
        if reach := self.space.largest_ratio(v, self.sizes):
            np.fmax(response, np.abs(product) / reach, out=response)
        return product

    def _gauss_newton(self, v: Vector) -> Vector:
        assert self.residuals is not None
        jacobian, weights = self.residuals.jacobian, self.residuals.weights
        return jacobian.multiply_transposed(weights * (weights * jacobian.multiply(v)))
