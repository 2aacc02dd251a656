"""Newton's step from products with the matrix, in a subspace of conjugate directions.

A run from a random right-hand side comes first. It never reduces the part that belongs to a
negative or a slight curvature, so it cannot converge without meeting any that there is. The
directions that it leaves then serve every step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taofw._linalg.operator import Apply
from taofw._linalg.space import EPSILON, Mask, Space, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.derivative import Derivative
from taofw._optimality.face import Correction, FaceSolver, SlopeError
from taofw._optimality.preconditioning import Preconditioning
from taofw._problem.precision import ROUNDINGS

# The random vector has a component of about 1 along any direction. The chance that it has
# less than a final residual, so that the run misses the direction, is about that residual.
_SURE, _LIKELY = 1e-4, 2e-2
_MANY = 300  # Variables. With fewer, the run is soon over, and the budget buys more certainty.
_TRUSTED = 100.0  # A curvature has two digits if it is this many times its error.
_NORMAL_ITERATIONS = 20  # Only rows that are nearly dependent need more than two.


class _Direction(NamedTuple):
    v: Vector
    image: Vector
    test: Vector
    """The residual is made orthogonal to it: v as in CG, or the image as in GCR."""
    value: float


class _Iterate(NamedTuple):
    step: Vector
    image: Vector
    residual: Vector

    def advanced(self, direction: _Direction, length: float, free: Mask | bool) -> "_Iterate":
        change = length * direction.image
        step = self.step + length * direction.v
        return _Iterate(step, self.image + change, self.residual - change * free)


class KrylovFace(FaceSolver):
    """It aims at `budget` products, and stops at `most`."""

    is_inconclusive: bool
    """Whether a whole matrix would tell more."""

    def __init__(
        self,
        conditions: Conditions,
        derivative: Derivative,
        free: Mask,
        preconditioning: Preconditioning,
        budget: int,
        most: int,
    ) -> None:
        self._conditions, self._derivative, self.free = conditions, derivative, free
        self._space, self._free = conditions.problem.space, free[: conditions.variables]
        self._tools, self._budget, self._most = preconditioning, budget, most
        self._symmetric, self.is_exact = preconditioning.is_symmetric, preconditioning.is_exact
        self._basis: list[_Direction] = []
        self._flat: _Direction | None = None
        self._softest, self._softest_move = 0.0, self._space.zeros()
        self._is_loose = False
        self._idle = self._free & (derivative.magnitudes(derivative.sizes) == 0) & self._symmetric
        """The variables that have no effect."""
        if preconditioning.rows:
            n = conditions.variables
            self._idle &= conditions.row_magnitudes.multiply_transposed(free[n:].astype(float)) == 0
        self.is_singular = self.is_inconclusive = self._space.any(self._idle)
        sample = derivative.sample
        is_plain = not (preconditioning.rows or self.is_singular)
        if sample and is_plain and self._space.all((sample[0] != 0) == self._free):
            self._add(*sample)
        self._is_explored = preconditioning.needs_no_run or self._explore()
        if not (self._is_explored or self._flat or preconditioning.rows):
            # The error of a far start, and a direction of recession, lie along the way so far.
            self._add((conditions.x - conditions.problem.scaling.origin) * self._free)
        self.is_inconclusive |= not self._is_explored
        self._most = len(self._basis) + (most if self._is_explored else most // 8)

    def solve(self, rhs: Vector, error: SlopeError, rtol: float, enough: Vector) -> Correction:
        n, tools, space = self._conditions.variables, self._tools, self._space
        errors = sum(map(np.abs, error.samples), error.entrywise[:n])
        force, across, bend, is_met = rhs[:n] * self._free, space.zeros(), space.zeros(), True
        if tools.rows:
            across, is_met = self._normal_step(rhs, error)
            bend = self._derivative.matrix.multiply(across)
        pushed = np.sign(force) * (self._idle & (np.abs(force) > errors))
        force = tools.clean((force - bend) * (self._free & ~self._idle))
        size, negligible = self._norm(force), self._length(enough)
        noise = self._norm(error.entrywise[:n]) / _TRUSTED

        def target(step: Vector) -> float:
            if not self._softest:
                return max(rtol * size, noise)
            return max(max(rtol * self._length(step), negligible) / self._softest, noise)

        (step, image, residual), is_done = self._iterate(force, target)
        significant, spread, is_ray = space.zeros(), space.zeros(), space.any(pushed != 0)
        for direction in filter(None, (*self._basis, self._flat)):
            is_flat, test = direction is self._flat, direction.test
            pull = space.dot(test, residual if is_flat else force)
            bound, scatter = _error_along(space, test, error), 0.0
            if is_flat:  # Its error lends it a share of the other forces.
                bound += _SURE * self._norm(residual) * self._length(test)
            else:
                scatter = bound / direction.value / (ROUNDINGS * math.sqrt(space.count(test != 0)))
            move = pull / direction.value * (abs(pull) > bound) * direction.v
            significant, spread = significant + move, np.hypot(spread, scatter * direction.v)
            if is_flat and space.any(move != 0):
                step, is_ray = step + move, True
        ray = pushed * self._derivative.sizes / EPSILON
        # What the iteration has left is taken to spread over the variables.
        left = self._norm(residual)
        left *= self._softest or self._length(step) / (size or 1.0)
        uncertainty = spread + tools.scale * self._free * left * min(1.0, 3 / math.sqrt(space.size))
        if tools.rows or tools.is_exact:  # Nearly dependent equations magnify their errors.
            sample = self._conditions.space.noise(6) * error.entrywise * self.free / ROUNDINGS
            effect = tools.normal_move(sample[n:]) if tools.rows else tools.apply(sample[:n], _SURE)
            uncertainty += np.abs(effect)
        sizes = self._derivative.sizes
        self._is_loose = space.largest_ratio(spread + np.abs(step - significant), sizes) > _SURE
        if not self._symmetric:  # The residual of a run for equations may say little of the error.
            known = max(_SURE, _TRUSTED * space.largest_ratio(np.abs(step) + enough, sizes))
            self.is_inconclusive |= space.largest_ratio(uncertainty, sizes) > known
        parts = step + across + ray, significant + across + ray, uncertainty
        step, significant, uncertainty = map(self._conditions.padded, parts)
        image = image + bend
        if tools.rows:
            step[n:] = significant[n:] = tools.multipliers((rhs[:n] - image) * self._free)
            leak, is_kept = self._normal_step(rhs - self._conditions.join(0 * image, step), error)
            is_met &= is_kept and self._length(leak) <= max(self._length(step[:n]) / 2, negligible)
        self.is_inconclusive |= not (is_met and is_done) or self._is_loose
        is_complete = self._is_explored and is_done and is_met
        image = self._conditions.join(image, step)
        return Correction(step, significant, uncertainty, image, is_complete, is_ray)

    def weak_directions(self) -> list[Vector]:
        idle = self._idle * self._derivative.sizes
        found = [idle, idle * self._space.noise(9), *self._weakest()]
        return [v for v in found if self._space.any(v != 0)]

    def weak_part(self, move: Vector) -> Vector:
        part: Vector = move * self._idle
        for v in self._weakest():
            weighted = v / np.square(self._tools.scale)
            along, square = self._space.dots((weighted, move), (weighted, v))
            part += v * (along / (square or 1.0))
        return part

    def _weakest(self) -> list[Vector]:
        if self._flat is not None:
            return [self._flat.v]
        return [self._softest_move] * self._is_loose

    def _explore(self) -> bool:
        """The random run. Whether it has converged."""
        space, tools = self._space, self._tools
        draw = space.noise(5)  # No entry is near zero, and no two are alike.
        rhs = tools.clean((np.sign(draw) / 2 + draw) * (self._free & ~self._idle) / tools.row_scale)

        def target(step: Vector) -> float:
            likely = _LIKELY * min(space.size / _MANY, 1.0) ** 2
            return _SURE if len(self._basis) < self._budget else max(likely, _SURE)

        found, is_done = self._iterate(rhs, target, gives_up=True)
        # A step of inverse iteration estimates the reciprocal of the slightest curvature.
        length, size = self._length(found.step), self._norm(rhs)
        work = abs(space.dot(found.step, rhs)) if self._symmetric else length * size
        if is_done and work:
            power = 1.0 if self._symmetric else 0.5
            self._softest = max([length * length / work, *(d.value**-power for d in self._basis)])
        self._softest_move = found.step
        return is_done

    def _iterate(
        self, rhs: Vector, target: Callable[[Vector], float], *, gives_up: bool = False
    ) -> tuple[_Iterate, bool]:
        space, tools, first = self._space, self._tools, self._norm(rhs)
        now, used, held = _Iterate(space.zeros(), space.zeros(), rhs), 0, len(self._basis)
        while True:
            for direction in self._basis[used:]:
                length = space.dot(direction.test, now.residual) / direction.value
                now = now.advanced(direction, length, self._free)
            now, used = now._replace(residual=tools.clean(now.residual)), len(self._basis)
            size, goal = self._norm(now.residual), target(now.step)
            # A norm hides small entries, which a good preconditioner gets right for a low price.
            is_good = self._derivative.is_given or tools.is_exact
            is_fresh = used > held or not (size and is_good) or used >= self._most
            if size <= goal and is_fresh:
                return now, True
            # After half of the products, a third of the digits should be there.
            is_slow = 2 * used > self._most and size > first * (goal / first) ** (1 / 3)
            # With dependent rows the projection is inexact, and the run may diverge.
            if (
                used >= self._most
                or (gives_up and is_slow)
                or (tools.rows and size * _SURE > first)
            ):
                return now, False
            if not self._add(tools.apply(now.residual, goal / size)):
                return now, size <= goal

    def _add(self, v: Vector, image: Vector | None = None) -> bool:
        """Make `v` conjugate to the other directions, and keep it unless it has no curvature."""
        space, derivative = self._space, self._derivative
        if self._symmetric:
            for other in self._basis:
                v = v - space.dot(other.image, v) / other.value * other.v
        if not 0 < (length := self._length(v)) < math.inf:
            return False
        v = v / length
        image = derivative.matrix.multiply(v) if image is None else image / length
        if not self._symmetric:
            for other in self._basis:
                share = space.dot(other.test, image) / other.value
                v, image = v - share * other.v, image - share * other.image
        found, error = self._measured(v, image, derivative.product_error(v))
        # In single precision, no curvature has two digits.
        if (
            not derivative.is_given
            and abs(found.value) < min(_TRUSTED, 0.1 / derivative.share) * error
        ):
            self.is_inconclusive = True
            image, truncation, rounding = derivative.resolve(v)
            resolved, bound = self._measured(v, image, rounding)
            if (bound := bound + abs(space.dot(resolved.test, truncation))) < error:
                found, error = resolved, bound
        if found.value > error:
            self._basis.append(found)
            return True
        self.is_inconclusive = True
        if found.value < -error:
            self.downhill = v
        elif math.isfinite(found.value):
            self._flat, self.is_singular = found._replace(value=error or EPSILON), True
        return False

    def _measured(self, v: Vector, image: Vector, errors: Vector) -> tuple[_Direction, float]:
        test = v if self._symmetric else image * self._free * np.square(self._tools.row_scale)
        value = self._space.dot(test, image)
        return _Direction(v, image, test, value), self._space.norm(test * errors)

    def _normal_step(self, rhs: Vector, error: SlopeError) -> tuple[Vector, bool]:
        """A move that meets the active constraints, to their error; and whether it does."""
        rows, n, tools = self._conditions.rows, self._conditions.variables, self._tools
        assert rows is not None
        weights, space = tools.row_weights * self.free[n:], rows.limits.space
        noise = space.norm(weights * error.entrywise[n:])

        def image(v: Vector) -> Vector:
            return weights * rows.jacobian.multiply(v)

        def move(residual: Vector) -> Vector:
            return tools.normal_move(residual / tools.row_weights)

        step, left = _least_residual(
            space, image, move, weights * rhs[n:], noise, self._space.zeros()
        )
        return step, left <= space.norm(weights * (error.entrywise[n:] + rows.tolerance))

    def _norm(self, residual: Vector) -> float:
        return self._space.norm(residual * self._tools.row_scale * self._free)

    def _length(self, move: Vector) -> float:
        return self._space.norm(move * self._free / self._tools.scale)


def _error_along(space: Space, test: Vector, error: SlopeError) -> float:
    """The most that the slope's error adds to its product with `test`."""
    pairs = [(test, sample) for sample in error.samples]
    return sum(map(abs, space.dots((np.abs(test), error.entrywise[: test.size]), *pairs)))


def _least_residual(
    space: Space, image_of: Apply, precondition: Apply, rhs: Vector, noise: float, step: Vector
) -> tuple[Vector, float]:
    """Generalized conjugate residuals (Eisenstat, Elman and Schultz 1983), and what they leave."""
    pairs: list[tuple[Vector, Vector]] = []
    target = max(noise, _SURE**2 * space.norm(rhs))
    while space.norm(rhs) > target and len(pairs) < _NORMAL_ITERATIONS:
        v = precondition(rhs)
        image = image_of(v)
        for other, other_image in pairs:
            share = space.dot(other_image, image)
            v, image = v - share * other, image - share * other_image
        if not 0 < (size := space.norm(image)) < math.inf:
            break
        pairs.append((v / size, image / size))
        length = space.dot(image / size, rhs) / size
        step, rhs = step + length * v, rhs - length * image
    return step, left if (left := space.norm(rhs)) > target else 0.0
