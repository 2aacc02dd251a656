"""The error of a point: backward from the slope, and forward from Newton's step."""

import functools
import math

import numpy as np

from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.newton import NewtonModel, NewtonStep
from taofw._problem.precision import ROUNDINGS

_ROUGH = 0.1  # An estimate needs one digit.
_VANISHING = 10.0  # Newton's step takes a variable a tenth of the way to zero on x^11.
_COUPLED = 0.01  # A zero's size is this share of what would matter to an equation.
_ZERO = 1e-8  # Or of its way. Times the default accuracy, that is the last digit of its start.


class ErrorEstimate:
    """At the point of `at`, by the matrices of `model`. Each part is computed when it is read."""

    def __init__(self, model: NewtonModel, at: Conditions, accuracy: float) -> None:
        self.model, self.at, self.accuracy = model, at, accuracy
        self._space, self._scaling, self._n = at.problem.space, at.problem.scaling, at.variables
        self.slope_error = model.slope_error(at)
        # No error is asked to be below the rounding of its variable.
        least = min(ROUNDINGS * at.problem.precision.gradient_epsilon / accuracy, 1.0)
        self._own = np.maximum(self._scaling.sizes(at.x), least * np.abs(at.x))

    @functools.cached_property
    def backward(self) -> float:
        """The relative change of their terms with which the conditions hold, but for noise."""
        return self._backward(self._pooled(self._own))

    @functools.cached_property
    def coarse_backward(self) -> float:
        """The same over the variables' ranges, which is small also on the way to a zero."""
        return self._backward(self.model.ranges[: self._n])

    @functools.cached_property
    def newton(self) -> NewtonStep:
        enough = self.accuracy / 2 * self._pooled(self._own)
        return self.model.step(self.at, self.slope_error, _ROUGH, enough)

    def refine(self) -> None:
        """Solve well enough that the step would end within the accuracy."""
        solver = self.newton.solver
        if solver is not None and not solver.is_exact:
            rtol = _ROUGH / min(max(self.excess, 1.0), 1e3)
            self.newton = self.model.step(self.at, self.slope_error, rtol, 0 * self.sizes)

    @functools.cached_property
    def vanishing(self) -> Mask:
        """The variables that may be on their way to zero."""
        step = np.abs(self.newton.step[: self._n])
        if not self.is_entrywise:
            balance = self._balance
            step = self._space.max(step * balance) / balance
        return np.asarray(np.abs(self.at.x) <= _VANISHING * step)

    @property
    def is_degenerate(self) -> bool:
        """Whether it is a quadratic program on whose active set Newton's step was not found."""
        return self.model.is_feasible_program and not self.newton.is_complete

    @property
    def is_entrywise(self) -> bool:
        """Whether each entry of the step is accurate. An iteration's error has only a norm."""
        return self.newton.solver is not None and self.newton.solver.is_exact

    @functools.cached_property
    def sizes(self) -> Vector:
        """Against which each variable's error is judged."""
        own, vanishing = self._own, self.vanishing
        zero = _ZERO * self._scaling.distance(self.at.x) * (self.at.x == 0)
        if not self.is_entrywise:
            others = self._pooled(own * ~vanishing)
        elif self._space.any(vanishing):
            others = vanishing * self._coupled(own * ~vanishing)
        else:
            return own
        return np.asarray(np.maximum(np.maximum(own, zero), others))

    @functools.cached_property
    def excess(self) -> float:
        """Newton's step over what the accuracy allows."""
        return self.length(self.newton.step) / self.accuracy

    @functools.cached_property
    def significant_excess(self) -> float:
        """The same for the part of the step that the error of the slope does not explain."""
        return min(self.excess, self.length(self.newton.significant) / self.accuracy)

    @property
    def distance(self) -> float:
        """The step, relative to the variables' ranges."""
        return self._space.largest_ratio(self.newton.step[: self._n], self.model.ranges[: self._n])

    @functools.cached_property
    def multiplier_change(self) -> float:
        """Relative. Where no multipliers exist, it stays large however near x comes."""
        if self.at.rows is None:
            return 0.0
        at, n, ranges = self.at, self._n, self.model.ranges
        # A change of x within the accuracy may change a multiplier near zero by all of its size.
        sizes = np.maximum(min(1e3 * self.accuracy, 1.0) * ranges[n:], np.abs(at.z[n:]))
        changes = np.maximum(
            np.abs(self.newton.significant) - ROUNDINGS * self.newton.uncertainty, 0
        )
        return at.space.largest_ratio(changes[n:], sizes)

    @functools.cached_property
    def forward(self) -> float:
        """The relative error of x; NaN if Newton's step is incomplete, or x not determined."""
        newton, x, n = self.newton, np.abs(self.at.x), self._n
        if not newton.is_complete or newton.solver is None or newton.solver.is_singular:
            return math.nan
        errors = np.abs(newton.step[:n]) + newton.uncertainty[:n]
        is_zero = x <= _VANISHING * errors
        sizes = self._pooled(x * ~is_zero) * (_COUPLED if self.is_entrywise else 1.0)
        sizes = np.maximum(np.maximum(sizes, x), is_zero * self._zero_sizes(x * ~is_zero))
        error = max(self._space.largest_ratio(errors, sizes), ROUNDINGS * EPSILON)
        return error if error < 1 else math.nan

    def length(self, step: Vector) -> float:
        """Of a step in z: its largest change of a variable, relative to its size."""
        return self._space.largest_ratio(step[: self._n], self.sizes)

    def _zero_sizes(self, others: Vector) -> Vector:
        """A zero's error is relative to the other variables, or if all are zero to its range."""
        if self._space.any(others > 0):
            return np.minimum(self._pooled(others), self.model.ranges[: self._n])
        return self.model.ranges[: self._n]

    def _backward(self, sizes: Vector) -> float:
        at, model, n = self.at, self.model, self._n
        error, box, pressure = self.slope_error, at.box, at.sense * at.slope
        noise = error.entrywise.copy()
        noise[:n] += sum(map(np.abs, error.samples), 0.0)
        noise[n:] += 0.0 if at.rows is None else at.rows.tolerance
        if at.rows is not None:
            # A multiplier counts with the size at which it would matter, unless it is zero.
            y = np.abs(at.z[n:])
            sizes = np.concatenate(
                (sizes, np.maximum(y, np.minimum(model.ranges[n:], y / EPSILON)))
            )
        terms = model.terms(sizes)
        terms[:n] += np.abs(at.point.gradient)
        unmet = np.maximum(np.abs(pressure) - noise, 0.0)
        errors = np.divide(unmet, terms, out=unmet, where=unmet > 0)
        if box.bounded:
            gap = np.abs(np.where(pressure < 0, box.upper - at.z, at.z - box.lower))
            outside = np.maximum(np.maximum(box.lower - at.z, at.z - box.upper), 0.0)
            sizes = np.maximum(sizes, _COUPLED * model.ranges)
            errors = np.maximum(np.minimum(errors, gap / sizes), outside / sizes)
        return max(at.space.max(errors), 0.0)

    @functools.cached_property
    def _balance(self) -> Vector:
        """Weights with which all variables have a like effect."""
        diagonal, n = self.model.derivative.diagonal, self._n
        if self.at.rows is not None or self._space.any(diagonal == 0):
            diagonal = self.model.typical_slopes[:n] / self.model.ranges[:n]
        return np.sqrt(diagonal)

    def _pooled(self, sizes: Vector) -> Vector:
        """The largest size: in the units that the method sees, or in even ones if that is less."""
        balance = self._balance
        largest, weighted = self._space.max_each(
            [sizes.max(initial=0.0), (sizes * balance).max(initial=0.0)]
        )
        return np.asarray(np.minimum(largest, weighted / balance))

    def _coupled(self, sizes: Vector) -> Vector:
        """A share of how large each variable must be to matter to one of its equations."""
        at, model, n = self.at, self.model, self._n
        terms = model.terms(np.concatenate((sizes, np.abs(at.z[n:]))))
        terms[:n] += np.abs(at.point.gradient)
        weights = np.where(terms > 0, 1 / terms, 0.0)
        effect = model.derivative.column_magnitudes(weights[:n])
        if at.rows is not None:
            effect = effect + at.row_magnitudes.multiply_transposed(weights[n:])
        coupled = np.where(effect > 0, _COUPLED / effect, 0.0)
        return np.maximum(coupled, _COUPLED**2 * self._pooled(sizes))
