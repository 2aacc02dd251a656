"""The default test: each constraint and each entry of the Lagrangian's gradient on its own scale.

A variable's length is its magnitude, but no more than the distance that it has travelled. So a
far start loosens nothing, nor does an origin that lies far away. A constraint is measured against
its change over those lengths, and an entry of the gradient against its terms and their change.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from tao_constrained.problem.constrained import Constrained, rows_of
from tao_constrained.problem.constraints import with_random_signs
from taofw import Reason
from taofw.plugin import EPSILON, Mask, Point, Stop, Vector


class Tolerances(NamedTuple):
    """Relative to the scales above."""

    feasibility: float
    stationarity: float
    complementarity: float


# An error in c reaches x times the condition of J, and a weakly active bound is as far off as the
# root of its complementarity. Hence both have two more digits than half of a float64's.
USUAL = Tolerances(1e-10, 1e-8, 1e-10)
STALLED = Tolerances(1e-8, 1e-6, 1e-7)  # For a method that can do no better.

_ROUNDING = 8.0  # In units of the precision: the error of a value that sums a few terms.
_LEAST_TRAVEL = 1e-6  # Times the tolerance on the gradient, this is a few dozen roundings of x.
_AT_ZERO = 1e-4  # The share of its travel that is the length of a variable which tends to zero.
_NEAR = 1e-4  # The root of that tolerance: as near as a weakly active limit comes.
_PROBE = 1e-4  # Short enough to be local, and long enough that a kink passes for no curvature.
_SETTLED = 1e-3  # After a longer step, a probe would be wasted.
_FLAT = 1e-4  # At a minimum without curvature, f must be known to this much of the tolerance.
_DIFFERENCES = 10.0  # Central differences have two thirds of the digits, less about one.
_RAN_AWAY = 1e4  # Growth of x at which rounding begins to hide the slope of a trough.
_UNDERFLOW = 1e-280  # Below this, products with a tolerance lose their digits.


@attrs.define(eq=False)
class Journey:
    """What the iterates so far have shown."""

    origin: Vector
    first_fun: float
    travel: Vector
    last: Vector
    last_step: Vector
    probed_at: Vector | None = None
    response: Vector | None = None
    f_scale: float = 0.0
    """The change of f over the variables' lengths, as last measured."""


class Optimality:
    """The test, and the scales that it finds. All methods but `holding` are collective."""

    def __init__(self, problem: Constrained) -> None:
        self._problem, self._space = problem, problem.space
        x, zeros = problem.start.x, problem.space.zeros
        self.journey = Journey(x.copy(), problem.start.fun, zeros(), x.copy(), zeros())

    def visit(self, point: Point) -> None:
        """Note an iterate."""
        journey = self.journey
        if self._space.any(point.x != journey.last):
            journey.last_step, journey.last = np.abs(point.x - journey.last), point.x.copy()
            journey.travel = np.maximum(journey.travel, np.abs(point.x - journey.origin))

    def reach(self, x: Vector) -> Vector:
        """How far each variable is known to range."""
        if self._problem.x_scale is not None:
            return self._problem.x_scale
        travel = np.maximum(self.journey.travel, np.abs(x - self.journey.origin))
        return np.maximum(travel, _LEAST_TRAVEL * np.abs(x))

    def lengths(self, x: Vector) -> Vector:
        reach = self.reach(x)
        if self._problem.x_scale is not None:
            return reach
        share = np.minimum(np.abs(x) / np.where(reach > 0, reach, 1.0), 1.0)
        # If all variables have shrunk, the start was far, and its distance says nothing of zeros.
        least = _AT_ZERO * max(self._space.max(share), _AT_ZERO)
        return reach * np.maximum(share, least)

    def allowed_violation(self, point: Point, tolerances: Tolerances = USUAL) -> Vector:
        """For each constraint, in its own units."""
        problem = self._problem
        sizes = problem.constraints.absolute(problem.jacobian(point))
        rounding = _ROUNDING * problem.learnt.constraints.relative
        moves = tolerances.feasibility * self.lengths(point.x) + rounding * np.abs(point.x)
        return sizes.multiply(moves) + rounding * np.abs(problem.values(point))

    def is_feasible(self, point: Point, tolerances: Tolerances = USUAL) -> bool:
        problem = self._problem
        if not 0 < problem.violation(point) < math.inf:
            return problem.violation(point) == 0
        excess = np.abs(problem.constraints.excess(problem.values(point)))
        return self._space.all(excess <= self.allowed_violation(point, tolerances))

    def verdict(self, point: Point, stalled: bool) -> str | None:
        """The message of success if `point` is a solution."""
        tolerances = STALLED if stalled else USUAL
        if not (point.has_gradient and self.is_feasible(point, tolerances)):
            return None
        lengths = self.lengths(point.x)
        if not self._is_stationary(point, lengths, self._space.zeros(), tolerances):
            response = self._response(point, lengths, stalled)
            if response is None or not self._is_stationary(point, lengths, response, tolerances):
                return None
        accuracy = max(tolerances.stationarity, _ROUNDING * self._precision())
        return f"x is feasible and stationary up to a relative change of {accuracy:.0e}"

    def holding(self, point: Point) -> tuple[Mask, Mask]:
        """The variables that their lower, and their upper bounds hold. It does not communicate."""
        box, slope, x = self._problem.box, self._problem.slope(point), point.x
        # A bound holds if its distance is smaller, on its own scale, than its multiplier.
        room = np.abs(slope) * self.reach(x) ** 2 / (self.journey.f_scale or math.inf)
        return (slope >= 0) & (x - box.lower <= room), (slope <= 0) & (box.upper - x <= room)

    def active(self, point: Point) -> Mask:
        """The equations, and the inequalities that a limit holds."""
        problem, y = self._problem, self._problem.multipliers(point)
        spans = problem.constraints.absolute(problem.jacobian(point)).multiply(self.reach(point.x))
        room = np.abs(y) * spans**2 / (self.journey.f_scale or math.inf)
        return problem.constraints.is_equation | (self._gaps(point) <= room)

    def _gaps(self, point: Point) -> Vector:
        """Each constraint's distance to the limit that the sign of its multiplier names."""
        problem, constraints = self._problem, self._problem.constraints
        values, y = problem.values(point), problem.multipliers(point)
        below, above = values - constraints.lower, constraints.upper - values
        gaps = np.where(y == 0, np.minimum(below, above), np.where(y > 0, above, below))
        return np.where(constraints.is_equation, 0.0, np.maximum(gaps, 0.0))

    def _is_stationary(
        self, point: Point, lengths: Vector, response: Vector, tolerances: Tolerances
    ) -> bool:
        """`response` is the change of each entry of the gradient over the `lengths`."""
        problem, space, box, x = self._problem, self._space, self._problem.box, point.x
        own_terms = np.abs(point.gradient) + response
        self.journey.f_scale = f_scale = space.max(own_terms * lengths)
        if 0 < max(f_scale, abs(point.fun)) < _UNDERFLOW:
            raise Stop(Reason.DIVERGED_UNBOUNDED, "f and its gradient underflow as x moves on")
        if space.all(point.gradient == 0):
            return True  # With multipliers of zero.
        jacobian = problem.jacobian(point)
        sizes, reach = problem.constraints.absolute(jacobian), self.reach(x)
        gaps, spans = self._gaps(point), sizes.multiply(reach)
        blur = self.allowed_violation(point, Tolerances(0.0, 0.0, 0.0))
        near = gaps <= _NEAR * spans + blur
        y = problem.multipliers(point) * near
        most_gap = max(tolerances.complementarity, self._precision()) * f_scale
        if space.any(np.abs(y) * np.where(near, gaps - blur, 0.0) > most_gap):
            return False
        slope = point.gradient + jacobian.multiply_transposed(y)
        # A multiplier is known only to a share of the size at which it would matter to f.
        mattering = near * f_scale / np.where(spans > 0, spans, math.inf)
        pull = sizes.multiply_transposed(np.abs(y))
        terms = own_terms + sizes.multiply_transposed(mattering)
        allowed = tolerances.stationarity * terms + tolerances.feasibility * pull
        allowed += self._noise(point, y, pull, response, lengths)
        size, room = np.abs(slope), np.where(slope > 0, x - box.lower, box.upper - x)
        room -= _ROUNDING * EPSILON * np.abs(x)
        held = (room <= _NEAR * reach) & (size * room <= most_gap)
        flat = size <= _SETTLED * response
        flat &= size * lengths <= _FLAT * tolerances.stationarity * f_scale
        return space.all((size <= allowed) | held | flat) and not self._slides(point, slope * ~held)

    def _noise(
        self, point: Point, y: Vector, pull: Vector, response: Vector, lengths: Vector
    ) -> Vector:
        """How far rounding and finite differences may put each entry of the gradient off."""
        problem, constraints = self._problem, self._problem.constraints
        magnitude = self._space.max(np.abs(point.x) / np.where(lengths > 0, lengths, math.inf))
        terms = np.abs(point.gradient) + pull + min(magnitude, 1 / _LEAST_TRAVEL) * response
        noise: Vector = _ROUNDING * self._precision() * terms + problem.gradient_error(point)
        if self._space.any(constraints.is_differenced):
            sizes = constraints.absolute(problem.jacobian(point))
            share = _DIFFERENCES * problem.learnt.constraints.relative ** (2 / 3)
            noise += share * sizes.multiply_transposed(np.abs(y) * constraints.is_differenced)
        return noise

    def _slides(self, point: Point, slope: Vector) -> bool:
        """Whether x has run far away, and f still falls there as it did on the way."""
        journey, way = self.journey, point.x - self.journey.origin
        if not self._space.any(np.abs(way) > _RAN_AWAY * np.abs(journey.origin)):
            return False
        gain = journey.first_fun - point.fun
        return -self._space.dot(slope, way) > _SETTLED * gain > _SETTLED * abs(journey.first_fun)

    def _precision(self) -> float:
        learnt = self._problem.learnt
        return max(learnt.objective.relative, learnt.constraints.relative)

    def _response(self, point: Point, lengths: Vector, stalled: bool) -> Vector | None:
        """From the Hessian if it is known, and else from one more evaluation, once x settles."""
        problem, space, journey = self._problem, self._space, self.journey
        lengths = lengths * (problem.box.lower < problem.box.upper)
        if problem.has_hessians and (hessian := problem.known_hessian(point)) is not None:
            if not hessian.has_entries:
                return with_random_signs(hessian.multiply, space, lengths)
            sizes = problem.backend.assemble(abs(rows_of(hessian)), symmetrize=False)
            return np.nan_to_num(sizes.multiply(lengths), posinf=0.0)
        settled = _SETTLED * self.reach(point.x)
        if not (stalled or space.all(journey.last_step <= settled)):
            return None
        if journey.probed_at is None or space.any(np.abs(point.x - journey.probed_at) > settled):
            journey.response, journey.probed_at = self._probe(point, lengths), point.x.copy()
        return journey.response

    def _probe(self, point: Point, lengths: Vector) -> Vector:
        problem, box, noise = self._problem, self._problem.box, self._space.noise(3)
        share = max(_PROBE, math.sqrt(_ROUNDING * self._precision()))
        move = share * lengths * (noise + np.sign(noise)) / 2
        blocked = (point.x + move < box.lower) | (point.x + move > box.upper)
        slope = problem.gradient_near(point, box.project(point.x + np.where(blocked, -move, move)))
        return np.nan_to_num(np.abs(slope - problem.slope(point)) / share, posinf=0.0)
