"""The default test: each constraint and each entry of the Lagrangian's gradient on its own scale.

A constraint is measured against its change over the variables' lengths, and an entry of the
gradient against its terms and their change.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tao_constrained.problem.consistency import Footprint, secant
from tao_constrained.problem.constrained import ROUNDING, Constrained
from tao_constrained.problem.journey import LEAST_TRAVEL, Journey, Probe
from tao_constrained.problem.objections import require_no_tail, require_right_derivatives
from tao_constrained.problem.surroundings import SETTLED, Surroundings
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

_NEAR = 1e-4  # The root of that tolerance: as near as a weakly active limit comes.
_EARLY = 3  # The start and two steps: later heights may be those of a wild excursion.
_FLAT = 1e-4  # At a minimum without curvature, f must be known to this much of the tolerance.
_RAN_AWAY = 1e4  # Growth of x at which rounding begins to hide the slope of a trough.
_UNDERFLOW = 1e-280  # Below this, products with a tolerance lose their digits.


class Optimality:
    """The test, and the scales that it finds. All methods but `holding` are collective."""

    def __init__(self, problem: Constrained) -> None:
        self._problem, self._space = problem, problem.space
        x, zeros = problem.start.x, problem.space.zeros
        self.journey = Journey(
            x.copy(), problem.start.fun, zeros(), zeros(), problem.start.gradient != 0
        )
        excess = problem.constraints.excess(problem.values(problem.start))
        self.journey.first_terms = problem.value_terms(problem.start) + np.abs(excess)
        self._first_sizes = problem.constraints.absolute(problem.jacobian(problem.start))
        self.surroundings = Surroundings(problem, self.reach)
        objective, blocks = problem.objective, problem.constraints.blocks
        is_given = not (objective.approximates_gradient or objective.traits.quadratic)
        self._may_be_wrong = is_given or any(block.form.jacobian for block in blocks)

    def visit(self, point: Point) -> None:
        """Note an iterate."""
        journey, last = self.journey, self.journey.last
        if last is not None and self._space.any(point.x != last.x):
            journey.last_step = np.abs(point.x - last.x)
            journey.travel = np.maximum(journey.travel, np.abs(point.x - journey.origin))
            if self._may_be_wrong and (step := secant(self._problem, last, point)).tells:
                journey.last_step_agreed = step.confirms
                journey.had_odd_step |= step.is_odd
        journey.early_funs = [*journey.early_funs, point.fun][:_EARLY]
        self.surroundings.forget_distant_noise(point.x)
        journey.last = Footprint.of(self._problem, point)

    def reach(self, x: Vector) -> Vector:
        scale = self._problem.x_scale
        return self.journey.reach(x) if scale is None else scale

    def lengths(self, x: Vector) -> Vector:
        scale = self._problem.x_scale
        return self.journey.lengths(self._space, x) if scale is None else scale

    def allowed_violation(self, point: Point, tolerances: Tolerances = USUAL) -> Vector:
        """For each constraint, in its own units."""
        problem = self._problem
        spans = problem.constraints.absolute(problem.jacobian(point)).multiply(
            self.lengths(point.x)
        )
        allowed = tolerances.feasibility * spans + problem.value_errors(point)
        if tolerances is STALLED:  # Data that was rounded may miss being consistent by so much.
            allowed += ROUNDING * problem.constraints.data_epsilon * problem.value_terms(point)
            # A variable that is fixed at zero has no length, but the one at which it would matter.
            sizes = problem.constraints.absolute(problem.jacobian(point))
            spans = sizes.multiply(self.reach(point.x))
            shares = sizes.multiply_transposed(1 / np.where(spans > 0, spans, math.inf))
            borrowed = (problem.box.lower == problem.box.upper) / np.where(shares, shares, math.inf)
            allowed += ROUNDING * problem.constraints.data_epsilon * sizes.multiply(borrowed)
        return np.minimum(allowed, self._most_violation(point))

    def _most_violation(self, point: Point) -> Vector:
        """Far out or near a pole, any violation is small beside its terms. So the first count."""
        problem, journey = self._problem, self.journey
        rounding, constraints = ROUNDING**2 * problem.learnt.of_values, problem.constraints
        most = max(STALLED.stationarity, rounding) * journey.first_terms + constraints.space.zeros()
        if not self._space.any(journey.has_run_off(point.x)):
            if constraints.is_linear:  # Their terms are what they seem.
                return np.full_like(most, math.inf)
            grown = self._first_sizes.multiply(np.abs(point.x))
            shares = rounding + ROUNDING * constraints.data_epsilon
            most = np.maximum(most, np.maximum(USUAL.feasibility, shares) * grown)
        # A start near zero may understate a row, so the cap never goes below the usual tolerance.
        return np.where(most > 0, np.maximum(most, STALLED.feasibility), math.inf)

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
        if not any(
            self._is_stationary(point, lengths, response, tolerances)
            for response in self._responses(point, lengths, stalled)
        ):
            return None
        problem, noise = self._problem, self._problem.learnt.noise
        message = "x is feasible and stationary"
        if level := problem.precision.noise:
            return f"{message}, as far as the noise of {level:.0e} in f allows"
        if noise.share:
            level = self._space.max(noise.values)
            return f"{message}, as far as the noise of {level:.0e} in the constraints allows"
        if problem.epsilon() > EPSILON:
            return f"{message}, as far as a precision of {problem.epsilon():.0e} allows"
        return f"{message} up to a relative change of {tolerances.stationarity:.0e}"

    def raise_objections(self, point: Point) -> None:
        """At a point that is about to be called a solution."""
        if self._may_be_wrong:
            require_right_derivatives(self._problem, self.journey, self.surroundings, point)
        if not self._problem.objective.traits.quadratic:
            require_no_tail(self._problem, self.journey, point)

    def holding(self, point: Point, *, or_near: bool = False) -> tuple[Mask, Mask]:
        """The variables that their lower, and their upper bounds hold. It does not communicate."""
        box, slope, x = self._problem.box, self._problem.slope(point), point.x
        # A bound holds if its distance is smaller, on its own scale, than its multiplier.
        room = np.abs(slope) * self.reach(x) ** 2 / (self.journey.f_scale or math.inf)
        room = np.maximum(room, or_near * _NEAR * self.reach(x) + ROUNDING * EPSILON * np.abs(x))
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
        blur = problem.value_errors(point)
        near = gaps <= _NEAR * spans + blur
        y = problem.multipliers(point) * near
        most_gap = max(tolerances.complementarity, problem.epsilon()) * f_scale
        if space.any(np.abs(y) * np.where(near, gaps - blur, 0.0) > most_gap):
            return False
        slope = point.gradient + jacobian.multiply_transposed(y)
        # A multiplier that is far below the size at which it would matter to f may be zero.
        mattering = near * f_scale / np.where(spans > 0, spans, math.inf)
        pull = sizes.multiply_transposed(np.abs(y))
        doubtful = np.minimum(tolerances.stationarity * mattering, 2 * np.abs(y))
        allowed = tolerances.stationarity * own_terms + tolerances.feasibility * pull
        # On the way to infinity, f may level off. There, no slope is too slight to matter.
        is_finite = ~self.journey.has_run_off(x)
        allowed += is_finite * sizes.multiply_transposed(doubtful)
        # Rounding x changes the gradient too.
        magnitude = space.max(np.abs(x) / np.where(lengths > 0, lengths, math.inf))
        allowed += ROUNDING * problem.epsilon() * min(magnitude, 1 / LEAST_TRAVEL) * response
        allowed += problem.slope_error(point, y)
        size, room = np.abs(slope), np.where(slope > 0, x - box.lower, box.upper - x)
        room -= ROUNDING * EPSILON * np.abs(x)
        held = (room <= _NEAR * reach) & (size * room <= most_gap)
        flat = is_finite & (size <= SETTLED * response)
        flat &= size * lengths <= _FLAT * tolerances.stationarity * f_scale
        return space.all((size <= allowed) | held | flat) and not self._slides(point, slope * ~held)

    def _slides(self, point: Point, slope: Vector) -> bool:
        """Whether x has run far away, and f still falls there as it did on the way."""
        journey, way = self.journey, point.x - self.journey.origin
        if not self._space.any(np.abs(way) > _RAN_AWAY * np.abs(journey.origin)):
            return False
        gain = journey.first_fun - point.fun
        return -self._space.dot(slope, way) > SETTLED * gain > SETTLED * abs(journey.first_fun)

    def _responses(self, point: Point, lengths: Vector, stalled: bool) -> Iterator[Vector]:
        """None at first; then from the Hessian, or from one more evaluation once x settles."""
        problem, space, journey = self._problem, self._space, self.journey
        yield space.zeros()
        if self._has_idle_multipliers(point, lengths):
            return
        lengths = lengths * (problem.box.lower < problem.box.upper)
        if (known := self.surroundings.known_response(point, lengths)) is not None:
            yield known
        elif stalled or space.all(journey.last_step <= SETTLED * self.reach(point.x)):
            slope, last = problem.slope(point), journey.probe
            if last is None or space.any((point.x != last.x) | (slope != last.slope)):
                # An older probe may show that a new one is not yet worth while, but no more.
                is_near = last and space.all(np.abs(point.x - last.x) <= SETTLED * lengths)
                if (
                    last
                    and is_near
                    and not (stalled or self._is_stationary(point, lengths, last.response, USUAL))
                ):
                    return
                journey.probe = last = Probe(
                    point.x.copy(), slope.copy(), self.surroundings.probed_response(point, lengths)
                )
            yield last.response

    def _has_idle_multipliers(self, point: Point, lengths: Vector) -> bool:
        """Whether far limits have multipliers so large that their curvature might pass for f's."""
        problem, fall = self._problem, self.journey.fall(point.fun)
        if problem.constraints.is_linear:
            return False
        y = np.abs(problem.multipliers(point))
        scale = max(fall, abs(point.fun), self._space.max(np.abs(point.gradient) * lengths))
        gaps = np.minimum(self._gaps(point), problem.value_terms(point))  # A limit may be infinite.
        return self._space.any(y * gaps > SETTLED * scale)
