"""The default test: is Newton's step tiny beside each variable, or lost in the function's noise?

Nothing in that depends on units. The answer costs evaluations, so the test looks only when gnorm
has become small, when progress has ended, and now and then in a long solve. docs/stopping.md
states it for users.
"""

import math

import attrs
import numpy as np

from taofw._linalg.space import EPSILON, Vector
from taofw._plugins.method import State
from taofw._problem.declarations import Needs, Solves
from taofw._problem.point import Point
from taofw._reasons import Reason, Stop
from taofw._solver.assembly import Assembly
from taofw._solver.stopping import objections
from taofw._solver.stopping.dense_model import DenseModel
from taofw._solver.stopping.last_steps import (
    NEARLY,
    WITHIN_REACH,
    Model,
    exhausted,
    finish,
    polished,
)
from taofw._solver.stopping.neighbourhood import ACCURACY, Neighbourhood
from taofw._solver.stopping.probed_model import ProbedModel
from taofw._solver.stopping.progress import Progress
from taofw._solver.stopping.units import better_units, looks_extreme, units_of_columns

REDUCTION = 1e-8  # Half the digits of the gradient, which is when a first look is worth its cost.
# A whole matrix costs n gradients; a solve seldom takes fewer than that of these many variables.
_DENSE, _DENSE_BY_DIFFERENCES = 100, 30
_FAST = 1e-2  # Two digits an iteration; what remains may lie along a slight curvature.
_MOST_RESTARTS = 40  # Each must lower f or change the scales; this ends a crawl.
_RUNAWAY = 100.0  # Far enough out along a null direction, any gradient passes for rounding.
_EARNED = 1e-3  # Unless it has fallen by this much, which rounding does not bring about.
RUN_OFF = 1e12  # In x and in f: a start is seldom that far from a solution.
_ENDLESS = 1e30  # More growth than the units of promise 1 could explain.
_WORK_SHARE, _LEAST_BUDGET = 20, 2  # A large problem's check gets a twentieth of the work so far.
_SADDLE_BUDGET = 20  # Iterations in which CG finds curvature that is not slight.

ENDLESS = "f keeps falling as x grows without limit"


@attrs.frozen(eq=False)
class Solved:
    message: str
    point: Point | None = None
    """The answer, if it is not the iterate itself."""


@attrs.frozen(eq=False)
class Restart:
    """The method is to start afresh from `point`, in these `units` if there are any."""

    point: Point
    units: Vector | None = None


class DefaultTest:
    """Also serves a solve with tolerances: it finds units and steps, and leaves saddles."""

    def __init__(self, assembly: Assembly, progress: Progress) -> None:
        self._assembly, self._progress, self._watch = assembly, progress, progress.watch
        self._problem, self._method = problem, method = assembly.problem, assembly.method
        self._has_hessian = problem.traits.quadratic or method.needs >= Needs.HESSIAN
        self._uses_matrix = self._has_hessian and not problem.approximates_matrix

    def first_threshold(self) -> float:
        """The reduction of gnorm at which to look first."""
        problem = self._problem
        precision, differenced = problem.precision, problem.approximates_gradient
        error = precision.epsilon ** (2 / 3) if differenced else precision.gradient_epsilon
        return max(REDUCTION, 10 * error)

    def can_wait(self) -> bool:
        """Whether gnorm falls so fast that another iteration tells more than a few probes would."""
        history = self._progress.history
        guesses = self._problem.space.size > _DENSE and not self._has_hessian
        return guesses and len(history) > 1 and 0 < history[-1][2] < _FAST * history[-2][2]

    def units_at_start(self, state: State) -> Restart | None:
        """If the start hints at odd units, see whether the derivatives bear that out."""
        problem = self._problem
        by_columns = self._uses_matrix and not problem.has_objective and problem.space.size > _DENSE
        hinted = problem.finds_units and looks_extreme(state.x, problem.box)
        if not (hinted or (problem.finds_units and by_columns)):
            return None
        if (near := self._neighbourhood(state)) is None:
            return None
        units = units_of_columns(near) if by_columns else None
        if units is None and hinted:
            units = better_units(near, self._model(near, False).units(True), at_start=True)
        return None if units is None else Restart(near.point, units)

    def examine(self, state: State, *, stalled: bool) -> Solved | Restart | None:
        """None lets the solve go on, or end as the method said; `watch.doubt` then tells why."""
        watch = self._watch
        watch.doubt, self._refitted = "", False
        if (model := self._look_at(state, stalled)) is None:
            return None
        if model.excess <= NEARLY / ACCURACY and self._method_corrects(state):
            model = self._look_at(state, stalled)
            if model is None:
                return None
        first = model.near.point
        reach = (WITHIN_REACH if stalled else NEARLY) * (self._progress.nit > 0)
        model = finish(model, reach, lambda near: self._model(near, stalled))
        near = model.near
        if model.excess <= 1:
            objection = self._objection(model)
            if objection is None:
                point = self._answer(model) if isinstance(model, DenseModel) else near.point
                is_iterate = point is first and not near.differenced
                return Solved(_message(model), None if is_iterate else point)
            if isinstance(objection, Point):
                watch.doubt = "f still falls along a valley, which may have no end"
                return self._restart(objection)
            watch.doubt = objection
        elif self._growth(near) > _ENDLESS:
            if near.has_objective:
                raise Stop(Reason.DIVERGED_UNBOUNDED, ENDLESS)
            raise Stop(Reason.DIVERGED_STALLED, "x grows without limit: there may be no solution")
        elif near.point is not first and not self._progress.nit:
            return None  # The method could not take one step, which a leap to zero would hide.
        watch.look_later(model.excess if model.excess > 1 else math.inf)
        return self._fresh_start(model, stalled, moved=self._has_gained(near, first))

    def review(self, state: State, *, stalled: bool) -> Restart | None:
        """Under the user's tolerances: whether other units or steps would serve the method."""
        problem, self._refitted = self._problem, False
        differenced = problem.approximates_gradient or self._has_hessian != self._uses_matrix
        if not (stalled or differenced or looks_extreme(state.x, problem.box)):
            return None
        model = self._look_at(state, stalled)
        return None if model is None else self._fresh_start(model, stalled, moved=False)

    def vet(self, state: State) -> Restart | None:
        """A point that meets the user's tolerances may be a saddle, or badly differenced."""
        problem = self._problem
        differenced = problem.approximates_gradient and not problem.precision.refined
        if not (differenced or self._seeks_saddles) or not (near := self._neighbourhood(state)):
            return None
        if differenced and near.differenced and near.measure():
            return self._restart(near.point)
        lower = objections.below_saddle(near, self._downhill(near)) if self._seeks_saddles else None
        return None if lower is None else self._leave_saddle(near, lower)

    @property
    def _seeks_saddles(self) -> bool:
        # The methods for convex quadratics check that themselves.
        convex = self._method.solves is Solves.QUADRATIC
        return self._has_hessian and self._problem.has_objective and not convex

    def _neighbourhood(self, state: State) -> Neighbourhood | None:
        point = state
        if not state.has_gradient or self._problem.approximates_gradient:
            point = state.copy()  # type: ignore[assignment]
            self._problem.complete(point)
        if point.fun == math.inf:
            return None
        return Neighbourhood(
            self._problem,
            point,
            self._watch.origin,
            self._progress.history[0][1],
            self._uses_matrix,
        )

    def _look_at(self, state: State, stalled: bool) -> Model | None:
        if (near := self._neighbourhood(state)) is None:
            return None
        if near.differenced:
            self._refitted |= near.measure()
        model = self._model(near, stalled)
        if model.excess > 1 and stalled and not near.is_measured:
            near.measure()
            model = self._model(near, stalled) if near.is_noisy else model
        return model

    def _model(self, near: Neighbourhood, stalled: bool) -> Model:
        if near.space.size <= (_DENSE_BY_DIFFERENCES if near.differenced else _DENSE):
            return DenseModel(near)
        watch, reduction = self._watch, self.first_threshold()
        reduced = watch.gnorm <= reduction * watch.first_gnorm
        return ProbedModel(near, self._assembly.probe, self._budget(), reduced, stalled)

    def _budget(self) -> int:
        counters = self._problem.counters
        work = self._progress.nit + counters.counts.get("linear iterations", 0)
        return max(_LEAST_BUDGET, work // _WORK_SHARE)

    def _method_corrects(self, state: State) -> bool:
        before, fun = state.x.copy(), state.fun
        self._method.confirm(state)
        return state.fun != fun or self._problem.space.any(state.x != before)

    def _answer(self, model: DenseModel) -> Point:
        """From a start near a maximum, x is accurate before gnorm looks so; steps mend that."""
        near, point = model.near, exhausted(model)
        if near.differenced or point is not near.point:
            return point
        return polished(model, self.first_threshold() * self._watch.first_gnorm)

    def _objection(self, model: Model) -> Point | str | None:
        near = model.near
        if isinstance(model, DenseModel):
            convex = self._method.solves is Solves.QUADRATIC or not near.has_objective
            downhill, way_back = None if convex else model.downhill(), model.way_back()
        else:
            downhill = self._downhill(near) if self._seeks_saddles else None
            way_back = model.way_back()
        if lower := objections.below_saddle(near, downhill):
            return self._leave_saddle(near, lower).point
        if self._has_run_away(model, way_back):
            return "x has run so far that rounding hides the slope: there may be no finite solution"
        if near.functions.traits.quadratic:
            return None
        found = objections.plateau(near, way_back)
        if found is None and way_back is not None and near.has_objective:
            found = objections.above_start(near)
        if found is None and model.is_flat:
            return objections.wholly_flat(near)
        if found is not None or isinstance(model, ProbedModel):
            return found
        weak = model.weak_directions() if near.differenced else []
        return objections.below_valley(near, weak) or objections.inconsistency(model)

    def _has_run_away(self, model: Model, way_back: Vector | None) -> bool:
        """Whether x may be down an endless trough, so far that rounding hides its slope."""
        near, watch, growth = model.near, self._watch, self._growth(model.near)
        if growth <= _RUNAWAY or (way_back is None and isinstance(model, DenseModel)):
            return False
        if watch.gnorm > _EARNED * watch.first_gnorm:
            return True
        # Steep walls let gnorm fall by any share. A floor is level, though, and a trough is not.
        return growth > RUN_OFF and way_back is not None and not objections.is_level(near, way_back)

    def _downhill(self, near: Neighbourhood) -> Vector | None:
        free = ~near.box.binding(near.x, near.slope) | (
            (near.slope == 0) & (near.box.lower < near.box.upper)
        )
        budget = None if self._problem.traits.quadratic else _SADDLE_BUDGET + self._budget()
        matrix = near.matrix or near.functions.hessian(near.point)
        direction = self._assembly.probe(matrix, free, budget)
        span = near.space.max(np.maximum(near.magnitude, near.travel))
        return None if direction is None else direction * (span or 1.0)

    def _leave_saddle(self, near: Neighbourhood, lower: Point) -> Restart:
        watch = self._watch
        if near.point.fun > watch.saddle_fun - near.value_error() or not (
            restart := self._restart(lower)
        ):
            raise Stop(
                Reason.DIVERGED_NOT_CONVEX,
                "the method keeps coming back to a saddle: use a descent method such as tao_tron",
            )
        watch.saddle_fun = near.point.fun
        self._problem.counters.counts["saddles left"] += 1
        return restart

    def _has_gained(self, near: Neighbourhood, first: Point) -> bool:
        """Whether the test's own steps, from `first`, have brought more than rounding."""
        if near.point is first:
            return False
        lower = near.point.fun < self._progress.best.fun - near.value_error()
        return lower or self._problem.gnorm(near.point) < self._problem.gnorm(first) / 2

    def _fresh_start(self, model: Model, stalled: bool, *, moved: bool) -> Restart | None:
        near, problem = model.near, self._problem
        units = None
        if problem.finds_units and (
            stalled or isinstance(model, DenseModel) or self._watch.is_slow
        ):
            units = better_units(near, model.units(False), at_start=False, stalled=stalled)
        if isinstance(model, DenseModel) and not near.differenced:
            self._refitted |= self._has_hessian and problem.fit_steps(near.x, model.probe_steps())
        if units is not None or self._refitted or (moved and stalled):
            return self._restart(near.point, units, must_gain=not moved)
        return None

    def _restart(
        self, point: Point, units: Vector | None = None, *, must_gain: bool = False
    ) -> Restart | None:
        """Unless there have been too many, or the last two in the same place were in vain."""
        watch = self._watch
        in_vain = must_gain and self._progress.nit == watch.restarted_at
        watch.futile = watch.futile + 1 if in_vain else 0
        if watch.restarts >= _MOST_RESTARTS or watch.futile > 1:
            return None
        watch.restarts, watch.restarted_at = watch.restarts + 1, self._progress.nit
        return Restart(point, units)

    def _growth(self, near: Neighbourhood) -> float:
        """Of the variable that has grown most, in the user's units."""
        unit = 1.0 if self._problem.unit is None else self._problem.unit
        first = np.abs(near.origin)
        return near.space.max(
            near.magnitude / np.where(first > 0, first, np.maximum(1 / unit, 1.0))
        )


def _message(model: Model) -> str:
    near, precision = model.near, model.near.problem.precision
    message = f"x is a solution to a relative accuracy of {model.accuracy:.0e}"
    if isinstance(model, DenseModel) and model.flat.any():
        message += ", but for directions in which nothing changes"
    epsilon = max(precision.epsilon, precision.gradient_epsilon)
    if precision.noise:
        return f"{message}, as far as the noise of {precision.noise:.0e} in f allows"
    if near.is_noisy:
        noise = near.space.max(
            near.gradient_noise / (1.0 if near.problem.unit is None else near.problem.unit)
        )
        field = "g" if near.has_objective else "F"
        return f"{message}, as far as the noise of {noise:.0e} in {field} allows"
    return (
        f"{message}, as far as a precision of {epsilon:.0e} allows"
        if epsilon > EPSILON
        else message
    )
