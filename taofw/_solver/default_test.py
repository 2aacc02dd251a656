"""When the loop asks the test of optimality, and which of its own steps follow from the answer.

The test costs evaluations, so it is asked only when gnorm or the steps have become small, when
progress has ended, and now and then in a long solve. The loop's own steps are to polish, to leave a
saddle, and to change units. The last two start the method afresh.
"""

import math

import attrs

from taofw._linalg.space import Vector
from taofw._optimality.checks.curvature import negative_curvature_check
from taofw._optimality.checks.derivatives import KINK, WRONG_GRADIENT, derivative_check
from taofw._optimality.checks.flatness import ASYMPTOTE
from taofw._optimality.checks.scan import lower_along
from taofw._optimality.conditions import Conditions
from taofw._optimality.error import ErrorEstimate
from taofw._optimality.newton import NewtonModel, Resources
from taofw._optimality.termination import ACCURACY, Converged, is_accurate, judge
from taofw._plugins.factorization import Factorization
from taofw._plugins.method import State
from taofw._problem.declarations import Needs, Solves
from taofw._problem.point import Point
from taofw._reasons import Reason, Stop
from taofw._solver.assembly import Assembly
from taofw._solver.polishing import polish
from taofw._solver.progress import Progress
from taofw._solver.units import better_units, first_units, looks_extreme

_NEARLY = 1e-3  # From this near, relative to x, Newton's method needs two or three steps.
_MOST_RESTARTS = 40  # Each must lower f or change the scales; this ends a crawl.
_SADDLE_BUDGET = 20  # Iterations in which CG finds curvature that is not slight.


@attrs.frozen(eq=False)
class Restart:
    """The method is to start afresh from `point`, in these `units` if there are any."""

    point: Point
    units: Vector | None = None


class DefaultTest:
    """Also serves a solve with tolerances: it finds units and steps, and leaves saddles."""

    def __init__(self, assembly: Assembly, progress: Progress) -> None:
        self._assembly, self._progress, self._schedule = assembly, progress, progress.schedule
        self._problem, self._method = assembly.problem, assembly.method
        self.accuracy = assembly.stopping.accuracy or ACCURACY

    @property
    def reduction(self) -> float:
        """Of gnorm, at which to look first."""
        problem = self._problem
        return max(
            self.accuracy / 10, 10 * problem.precision.of_gradient(problem.approximates_gradient)
        )

    def rescale_at_start(self, state: State) -> Restart | None:
        problem = self._problem
        is_hinted = problem.finds_units and looks_extreme(state.x, problem.box)
        has_jacobian = self._method.needs >= Needs.HESSIAN and not problem.approximates_matrix
        if not (is_hinted or (problem.finds_units and has_jacobian and not problem.has_objective)):
            return None
        if (at := self._conditions(state)) is None:
            return None
        units = first_units(at, is_hinted=is_hinted, uses_matrix=self._uses_matrix)
        return None if units is None else Restart(at.point, units)

    def examine(self, state: State, *, stalled: bool) -> Converged | Restart | None:
        """None lets the solve go on, or end as the method said; `schedule.failure` tells why."""
        schedule = self._schedule
        schedule.failure, self._has_changed = "", False
        if (first := self._estimate(state, stalled)) is None:
            return None
        is_near = stalled or first.coarse_backward <= self._worth_a_step(first)
        if is_near and first.coarse_backward <= _NEARLY and self._method_corrects(state):
            first = self._estimate(state, stalled) or first
        estimate = self._polish(first, stalled) if is_near else first
        if estimate is not first and first.distance > _NEARLY and self._sharpens(estimate.at.point):
            return self._restart(estimate.at.point)  # The differences were fit for another place.
        verdict = judge(estimate) if is_near else None
        # A matrix that seems to show a kink may be that of another point, or a wrong one.
        if verdict == KINK and estimate.model.conditions is not estimate.at:
            is_given = estimate.model.derivative.is_given
            verdict = judge(estimate := self._polish(self._anew(estimate, is_given), stalled))
        if verdict == KINK and estimate.model.derivative.is_given:
            verdict = judge(estimate := self._polish(self._anew(estimate, False), stalled))
        if verdict is None and stalled:
            verdict = derivative_check(estimate) or negative_curvature_check(estimate)
        if isinstance(verdict, Converged) and self._is_on_plateau(estimate):
            verdict = ASYMPTOTE  # Longer differences have only blurred the same plateau.
        if verdict == ASYMPTOTE:
            schedule.plateau = estimate.at.x.copy()
        if isinstance(verdict, Converged):
            return verdict
        if isinstance(verdict, Point):
            return self._leave(estimate, verdict)
        schedule.failure = verdict or ""
        if verdict == WRONG_GRADIENT and stalled:  # No units or restart would mend that.
            return None
        excess = estimate.excess if is_near else first.coarse_backward / self._worth_a_step(first)
        schedule.look_later(excess if verdict is None and excess > 1 else math.inf)
        if is_near and not verdict and self._has_gained(first, estimate, stalled):
            return self._rescale(estimate.at, stalled) or self._restart(estimate.at.point)
        return self._rescale(first.at, stalled)

    def review(self, state: State, *, stalled: bool) -> Restart | None:
        """Under the user's tolerances: whether other units or steps would serve the method."""
        problem, self._has_changed = self._problem, False
        differenced = problem.approximates_gradient or self._differences_matrix
        if not (stalled or differenced or looks_extreme(state.x, problem.box)):
            return None
        at = self._conditions(state, sharpen=True)
        return None if at is None else self._rescale(at, stalled)

    def confirm_tolerance(self, state: State) -> Restart | None:
        """A point that meets the user's tolerances may be badly differenced, or a saddle."""
        problem, self._has_changed = self._problem, False
        differenced = problem.approximates_gradient and not problem.precision.refined
        # The methods for convex quadratics check that themselves.
        is_convex = self._method.solves is Solves.QUADRATIC or not problem.has_objective
        seeks_saddles = (
            self._method.needs >= Needs.HESSIAN or problem.traits.quadratic
        ) and not is_convex
        if not (differenced or seeks_saddles):
            return None
        if (at := self._conditions(state, sharpen=differenced)) is None:
            return None
        if self._has_changed:
            return self._restart(at.point)
        if not seeks_saddles or at.rows is not None:
            return None
        box, slope = at.box, at.slope
        free = ~box.binding(at.x, slope) | ((slope == 0) & (box.lower < box.upper))
        budget = None if problem.traits.quadratic else _SADDLE_BUDGET + self._work() // 20
        matrix = problem.local_model().hessian(at.point)
        if (direction := self._assembly.probe(matrix, free, budget)) is None:
            return None
        estimate = ErrorEstimate(NewtonModel(at, self._resources(False)), at, self.accuracy)
        lower = lower_along(estimate, direction, is_curved=True)
        return None if lower is None else self._leave(estimate, lower)

    @property
    def _differences_matrix(self) -> bool:
        return self._method.needs >= Needs.HESSIAN and self._problem.approximates_matrix

    @property
    def _uses_matrix(self) -> bool:
        problem = self._problem
        has_hessian = problem.traits.quadratic or self._method.needs >= Needs.HESSIAN
        return has_hessian and not problem.approximates_matrix

    def _worth_a_step(self, estimate: ErrorEstimate) -> float:
        """The backward error from which on Newton's step is computed."""
        is_cheap = estimate.model.derivative.is_given
        return max(_NEARLY * is_cheap, 100 * self.accuracy, 10 * self.reduction)

    def _conditions(self, state: State, *, sharpen: bool = False) -> Conditions | None:
        problem, point = self._problem, state
        if not state.has_gradient or (
            sharpen and (problem.approximates_gradient or problem.precision.measured_at is not None)
        ):
            point = state.copy()  # type: ignore[assignment]
            problem.complete(point)
        if point.fun == math.inf:
            return None
        self._has_changed = sharpen and self._sharpens(point)
        return Conditions(problem, point)

    def _sharpens(self, point: Point) -> bool:
        """Whether what is known of the differences or the noise had to be renewed at `point`."""
        problem = self._problem
        changed = problem.sharpen(point)
        return (
            problem.precision.measured_at is not None and problem.measure_noise(point)
        ) or changed

    def _estimate(self, state: State, stalled: bool) -> ErrorEstimate | None:
        if (at := self._conditions(state, sharpen=True)) is None:
            return None
        if at.rows is not None and at.problem.space.all(at.point.gradient == 0):
            at = at.at(at.point.copy()) or at
        return ErrorEstimate(NewtonModel(at, self._resources(stalled)), at, self.accuracy)

    def _anew(self, estimate: ErrorEstimate, trusts_given: bool) -> ErrorEstimate:
        at = Conditions(self._problem, estimate.at.point)
        model = NewtonModel(at, estimate.model.resources, trusts_given=trusts_given)
        return ErrorEstimate(model, at, self.accuracy)

    def _polish(self, estimate: ErrorEstimate, stalled: bool) -> ErrorEstimate:
        """Where the steps end short of the accuracy, noise or an inexact matrix may be why."""
        # A method that has not taken one step must not be hidden by a leap to the solution.
        is_blind = stalled or estimate.coarse_backward <= 100 * self.accuracy
        reach = math.inf if is_blind and self._progress.nit else _NEARLY
        goal = self.reduction * self._schedule.first_gnorm or math.inf
        estimate = polish(estimate, reach, goal)
        if is_accurate(estimate) or not (stalled or estimate.distance <= _NEARLY):
            return estimate
        problem, point = self._problem, estimate.at.point.copy()
        is_given = estimate.model.derivative.is_given
        if stalled and estimate.at.system.field is not None:
            known = problem.precision.measured_at
            self._has_changed |= problem.measure_noise(point)
            if problem.precision.measured_at is not known:
                estimate = ErrorEstimate(estimate.model, Conditions(problem, point), self.accuracy)
                estimate = polish(self._anew(estimate, trusts_given=is_given), reach, goal)
            if is_given and not is_accurate(estimate) and estimate.at.system.residuals:
                estimate = polish(self._anew(estimate, trusts_given=False), reach, goal)
        return estimate

    def _is_on_plateau(self, estimate: ErrorEstimate) -> bool:
        x, known = estimate.at.x, self._schedule.plateau
        ranges = estimate.model.ranges[: x.size]
        return known is not None and self._problem.space.largest_ratio(x - known, ranges) <= _NEARLY

    def _method_corrects(self, state: State) -> bool:
        before, fun = state.x.copy(), state.fun
        self._method.confirm(state)
        return state.fun != fun or self._problem.space.any(state.x != before)

    def _has_gained(self, first: ErrorEstimate, last: ErrorEstimate, stalled: bool) -> bool:
        """Whether polishing has brought so much that the method should go on from there."""
        if last.at.x is first.at.x or first.at.rows is not None:
            return False
        if not (stalled or first.distance > _NEARLY):
            return False
        problem, (decrease, error) = self._problem, first.at.decrease(last.at.point)
        if not stalled and first.at.system.minimizes:  # A restart costs the method its memory.
            error = max(error, abs(problem.space.dot(first.at.slope, first.newton.step)) / 4)
            return decrease > error or (decrease >= 0 and last.distance < first.distance / 1e3)
        is_nearer = last.newton.is_complete and last.distance < first.distance / 10
        return (problem.has_objective and decrease > error) or is_nearer

    def _leave(self, estimate: ErrorEstimate, lower: Point) -> Restart | None:
        """Go from a saddle, or along a direction without curvature, to a `lower` point."""
        schedule, at = self._schedule, estimate.at
        schedule.failure = "f still falls along a valley, which may have no end"
        has_returned = at.point.fun > schedule.saddle_fun - at.merit_error
        if has_returned and at.point.fun < schedule.saddle_fun + at.merit_error + abs(
            lower.fun - at.point.fun
        ):
            raise Stop(
                Reason.DIVERGED_NOT_CONVEX,
                "the method keeps coming back to a saddle: use a descent method such as tao_tron",
            )
        schedule.saddle_fun = at.point.fun
        if (moved := at.at(lower)) is None:
            return None
        self._problem.counters.counts["saddles left"] += 1
        return self._restart(moved.point)

    def _rescale(self, at: Conditions, stalled: bool) -> Restart | None:
        """Change the units, or the steps of differences, where others would serve the method."""
        problem = self._problem
        wants_units = problem.finds_units and (stalled or self._schedule.is_slow)
        units = None
        if wants_units or (self._differences_matrix and stalled):
            units, steps = better_units(at, stalled=stalled, uses_matrix=self._uses_matrix)
            units = units if wants_units else None
            if steps is not None and self._differences_matrix:
                self._has_changed |= problem.fit_steps(at.x, steps)
        if units is None and not self._has_changed:
            return None
        return self._restart(at.point, units, must_gain=True)

    def _restart(
        self, point: Point, units: Vector | None = None, *, must_gain: bool = False
    ) -> Restart | None:
        """Unless there have been too many, or the last two have brought nothing."""
        schedule = self._schedule
        progress = self._progress
        in_vain = must_gain and progress.nit - progress.idle <= schedule.restarted_at + 1
        in_vain &= schedule.restarts > 0
        schedule.futile = schedule.futile + 1 if in_vain else 0
        if schedule.restarts >= _MOST_RESTARTS or schedule.futile > 1:
            return None
        schedule.restarts, schedule.restarted_at = schedule.restarts + 1, self._progress.nit
        return Restart(point, units)

    def _work(self) -> int:
        counters = self._problem.counters
        slopes = counters.njev if self._problem.has_objective else counters.nfev
        return max(slopes, self._progress.nit + counters.counts.get("linear iterations", 0))

    def _resources(self, stalled: bool) -> Resources:
        assembly, method = self._assembly, self._method
        parts = (part for _, part in assembly.parts if isinstance(part, Factorization))
        factors = next(parts, None) if method.interior and self._problem.traits.quadratic else None
        return Resources(assembly.probe.setup, method, self._work(), stalled, factors)
