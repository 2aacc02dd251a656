"""An estimate of Newton's step for a large problem, from a few products with its matrix.

Each entry of the gradient is compared with what a small relative change of x would make of it.
That overlooks directions of slight curvature, so the step is also estimated along x itself, where
the error of a far start lies, along the gradient, and by some iterations of conjugate gradients.
"""

import math

import numpy as np

from taofw._linalg.operator import MatrixFree
from taofw._linalg.space import Vector
from taofw._plugins.linear_solver import Goal
from taofw._problem.precision import shortest_step
from taofw._solver.stopping.neighbourhood import ACCURACY, ROUNDINGS, ZERO, Neighbourhood
from taofw._solver.stopping.saddle import SaddleProbe

_BACKWARD = 1e-9  # Of each entry, after the gradient has fallen by half its digits.
_BACKWARD_AT_REST, _BACKWARD_AT_STALL = 1e-13, 1e-10  # Otherwise: 500 ε, and what searches reach.
_FORWARD = 10 * ACCURACY  # Of a norm, which hides single entries anyway.
_LENIENCE = 100.0  # Once a method can do no more, the estimate is mostly rounding over curvature.
_PROBE = 1e-4  # Far longer than the accuracy, so that a kink does not pass for curvature.
_MOST_PROBES = 4  # An entry's terms may cancel by chance in one direction, but not in all.
_SMALL_ENTRY = 0.1  # Entries below this share of the largest are only as accurate as it is.
UNEVEN_MATRIX = 1e6  # Between its rows or columns; a graded mesh seldom explains that much.
_NOISE_PEAK = 8.0  # Among many entries, some are this far above their estimated noise.
_BALANCING_ROUNDS, _BALANCED = 6, 30.0  # Each round halves the logarithm of an imbalance of 1e24.


class ProbedModel:
    """`budget` is the number of iterations that conjugate gradients may take."""

    _is_uneven: bool
    _at_noise: bool

    def __init__(
        self, near: Neighbourhood, solver: SaddleProbe, budget: int, reduced: bool, stalled: bool
    ) -> None:
        self.near, self._solver, self._budget = near, solver, budget
        self._diagonal = (
            None if near.matrix is None or not near.symmetric else near.matrix.diagonal()
        )
        if self._diagonal is not None:
            np.abs(self._diagonal, out=self._diagonal)
        backward = _BACKWARD if reduced else _BACKWARD_AT_STALL if stalled else _BACKWARD_AT_REST
        self.accuracy = max(_FORWARD, math.sqrt(near.epsilon))
        extent = near.extent if reduced and not stalled else near.magnitude
        backward = max(backward, _NOISE_PEAK * near.epsilon)
        self._size, self._is_shrinking = self._sizes(extent), False
        self.excess = self._backward_excess(backward)
        if self._is_uneven:  # Then a variable may be small only for its unit.
            self._size = np.maximum(extent, _SMALL_ENTRY * near.travel)
            self.excess, self._is_uneven = self._backward_excess(backward), True
        if near.symmetric and not self._at_noise and (self.excess <= 1 or reduced):
            self.excess = max(self.excess, self._error_along_x() / self.accuracy)
            if self.excess <= 1:
                error = max(self._error_by_cg(), self._error_downhill())
                self.excess = error / self.accuracy / (_LENIENCE if stalled else 1)

    @property
    def is_flat(self) -> bool:
        """Whether there are free variables, and none has any effect."""
        space = self.near.space
        return space.any(self._free) and space.all(self._without_effect | ~self._free)

    def to_zero(self) -> Vector | None:
        """If x is mostly error, the solution may well be zero."""
        return -self.near.x if self._is_shrinking else None

    def way_back(self) -> Vector | None:
        """To the start, for the variables that have moved to where they have no effect."""
        near = self.near
        move = (near.origin - near.x) * (self._without_effect & self._free)
        return move if near.space.any(move != 0) else None

    def units(self, at_start: bool) -> Vector:
        """Those in which the diagonal is even; from probes, by Ruiz's iteration."""
        near, space = self.near, self.near.space
        units = space.zeros() + max(space.max(np.maximum(near.magnitude, near.travel)), 0.0)
        if self._diagonal is not None:
            units = self._diagonal**-0.5
        elif near.symmetric and space.any(units > 0):
            units = np.where(near.magnitude > 0, near.magnitude, units) if at_start else units
            for _ in range(_BALANCING_ROUNDS):
                response = np.maximum(self._response(units, 3), self._response(units, 4))
                factors = np.nan_to_num((units * response) ** -0.5, nan=0.0, posinf=0.0)
                if not space.any(known := factors > 0):
                    break
                factors = np.where(known, factors / space.min(factors[known]), 1.0)
                units = units * factors / space.max(factors) ** 0.5
                if space.max(factors) < _BALANCED:
                    break
        elif at_start:
            return np.where(near.magnitude > _PROBE * units, units, 0.0)
        units = np.nan_to_num(units, nan=0.0, posinf=0.0)
        span = np.maximum(near.magnitude, near.travel) / np.where(units > 0, units, math.inf)
        return units * (space.max(span) or 1 / (space.min(units[units > 0]) or 1.0))

    def _sizes(self, extent: Vector) -> Vector:
        near, space = self.near, self.near.space
        floor: Vector | float = max(_SMALL_ENTRY * space.max(extent), ZERO * space.max(near.travel))
        if self._diagonal is not None and floor:
            root = np.sqrt(self._diagonal)
            floor = np.fmin(floor, _SMALL_ENTRY * space.max(extent * root) / root)
        size = np.maximum(extent, floor)
        return np.maximum(size, ROUNDINGS * near.epsilon / _BACKWARD * near.magnitude, out=size)

    def _backward_excess(self, tolerance: float) -> float:
        """The largest entry that pushes a variable towards a distant bound, over its allowance."""
        near, box, x, size = self.near, self.near.box, self.near.x, self._size
        room = np.where(near.slope > 0, x - box.lower, box.upper - x) if box.bounded else math.inf
        self._free = room > tolerance * size
        pushing, error = np.abs(near.slope) * self._free, near.gradient_error()
        error = error * (_NOISE_PEAK if near.is_noisy else 1.0)
        response, excess = near.space.zeros(), math.inf
        for seed in range(3, 3 + _MOST_PROBES):
            if self._diagonal is None:
                np.maximum(response, self._response(size, seed), out=response)
            else:
                response = self._diagonal * size
            before, allowance = excess, tolerance * response + error
            excess = _largest(near, pushing, allowance)
            self._is_uneven = self._diagonal is None and self._spread(response) > UNEVEN_MATRIX
            if seed == 3 and self._is_uneven:
                continue
            if excess <= 1 or self._diagonal is not None or excess > before / 2:
                break
        self._without_effect = response <= error
        rounding = _NOISE_PEAK * ROUNDINGS * near.epsilon * response + error
        self._at_noise = excess <= 1 and near.space.all(pushing <= rounding)
        outside = np.maximum(box.lower - x, x - box.upper) if box.bounded else 0.0
        return excess if near.space.all(outside <= tolerance * size) else math.inf

    def _spread(self, values: Vector) -> float:
        space = self.near.space
        return space.max(values) / space.min(values[values > 0])

    def _error_along_x(self) -> float:
        near, space = self.near, self.near.space
        way = near.x - near.origin
        direction = np.where(near.magnitude < near.travel, near.x, way) * self._inside()
        force, curvature = space.dots(
            (direction, near.slope), (direction, self._multiply(direction))
        )
        error = abs(force) / curvature if curvature > 0 else 0.0
        self._is_shrinking = error > _SMALL_ENTRY and not space.any(near.magnitude > near.travel)
        return error * _largest(near, direction, self._size)

    def _error_downhill(self) -> float:
        """Once all else is solved, the gradient points along the slightest curvature."""
        near = self.near
        if near.matrix is not None:  # A method that has the matrix has seen that direction.
            return 0.0
        direction = near.slope * self._inside()
        force, curvature = near.space.dots(
            (direction, near.slope), (direction, self._multiply(direction))
        )
        return force / abs(curvature) * _largest(near, direction, self._size) if curvature else 0.0

    def _error_by_cg(self) -> float:
        near, scale = self.near, self._size
        if self._diagonal is not None:
            scale = np.where(self._diagonal > 0, self._diagonal, math.inf) ** -0.5
        scale = scale * self._inside()
        matrix = MatrixFree(near.space, lambda v: scale * self._multiply(scale * v))
        goal = Goal(rtol=math.sqrt(_FORWARD), max_iterations=self._budget)
        found = self._solver.cg(matrix, scale * near.slope, goal)
        error = _largest(near, scale * found.step, self._size)
        return max(error, self.accuracy * near.unrealized(found.decrease))

    def _inside(self) -> Vector:
        near = self.near
        margin = 0.0 if near.matrix else self._probe_lengths(self._size)
        roomy = (near.x - near.box.lower > margin) & (near.box.upper - near.x > margin)
        return (self._free & roomy).astype(np.float64)

    def _probe_lengths(self, size: Vector) -> Vector:
        near = self.near
        lengths = np.maximum(
            max(_PROBE, near.epsilon ** (1 / 3)) * size, shortest_step(near.x, near.epsilon)
        )
        return (
            np.maximum(lengths, near.problem.difference_steps(near.x))
            if near.differenced
            else lengths
        )

    def _multiply(self, v: Vector) -> Vector:
        near = self.near
        if near.matrix is not None:
            return near.matrix.multiply(v)
        reach = _largest(near, v, self._probe_lengths(self._size))
        if not 0 < reach < math.inf or (probe := near.along(v, 1 / reach)).fun == math.inf:
            return near.space.zeros()
        return (probe.gradient - near.point.gradient) * reach

    def _response(self, size: Vector, seed: int) -> Vector:
        """How much each entry of the gradient changes when all variables move by about `size`."""
        near, move = self.near, self.near.space.noise(seed)
        move = (move + np.sign(move)) / 2
        if near.matrix is not None:
            return np.abs(near.matrix.multiply(move * size))
        lengths = self._probe_lengths(size)
        if near.box.bounded:
            move = np.where(
                near.x <= near.box.lower, 1.0, np.where(near.x >= near.box.upper, -1.0, move)
            )
        for sign in (1.0, -1.0):
            if (probe := near.along(move * lengths, sign)).fun < math.inf:
                change = np.abs(probe.gradient - near.point.gradient)
                return change * np.where(lengths > 0, size / lengths, 0.0)
        return near.space.zeros()


def _largest(near: Neighbourhood, values: Vector, sizes: Vector) -> float:
    """Of the ratios; zero over zero counts as zero."""
    ratios = np.abs(values)
    return max(near.space.max(np.divide(ratios, sizes, out=ratios, where=values != 0)), 0.0)
