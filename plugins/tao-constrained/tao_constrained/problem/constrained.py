"""The problem that a constrained method sees: an objective of another class, and constraints.

A point carries the values c(x) and an estimate y of the multipliers, which its method sets. The
Lagrangian is f + yᵀc.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from tao_constrained.problem.block import Block
from tao_constrained.problem.constraints import Constraints, join
from tao_constrained.problem.matrices import dense as dense
from tao_constrained.problem.matrices import differenced, total_of
from tao_constrained.problem.matrices import rows_of as rows_of
from tao_constrained.problem.precision import Learnt
from taofw.plugin import (
    EPSILON,
    LinearMap,
    Mask,
    Operator,
    Point,
    Problem,
    ProblemClass,
    Vector,
)

FEW_COLUMNS = 500  # Up to here, a dense matrix from one product a variable is affordable.
ROUNDING = 8.0  # In units of the precision or the noise: the error of a sum of a few terms.
_NEARLY_FEASIBLE = 1e-8  # Half the digits.
_DIVERGED = 1e8  # Growth of x after which its rounding could hide a violation of that size.
_NO_LIMIT = 1e14  # Beyond the units of promise 1, a limit stands for infinity.
_SLIGHT, _NAMED = 1e-3, 5  # A message names at most so many rows, none of so slight a share.
_DIFFERENCES = 10.0  # Central differences have two thirds of the digits, less about one.


class Constrained(Problem):
    """min f(x) with lower <= c(x) <= upper, in a box, all in the user's units."""

    objective: ProblemClass
    """f in the box, without the constraints. `objective.quadratic()` gives a quadratic's data."""
    constraints: Constraints
    learnt: Learnt
    first_multipliers: Vector | None = None
    """Those of an earlier result that the user gave as the start."""

    def join(self, objective: ProblemClass, blocks: Sequence[Block]) -> None:
        self.objective, self.backend, self.x_scale = objective, objective.backend, objective.x_scale
        self.box, self.metric, self.start = objective.box, objective.metric, objective.start
        self.precision, self.scaling = objective.precision, objective.scaling
        self.constraints, self.learnt = Constraints(blocks, objective.backend), Learnt()
        self._jacobians: list[tuple[Vector, LinearMap]] = []
        self._hessian: tuple[Vector, Vector, Operator | None] | None = None
        self._lacking = [b for b in blocks if not (b.is_linear or _has_hessian(b))]
        self.has_hessians = objective.traits.has_hessian and not self._lacking
        """Whether `known_hessian` is all of the Lagrangian's."""

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        """Set f and c, and zero multipliers. `fun` is inf if any value is not finite."""
        self.set_values(point, self.constraints.values(point.x))
        point.fun, point.has_gradient = math.inf, False
        if self.violation(point) < math.inf:
            self.evaluate_objective(point, gradient)

    def evaluate_objective(self, point: Point, gradient: bool = False) -> None:
        """The second half of `evaluate`, after `set_values`."""
        self.objective.evaluate(point, gradient=gradient)
        self.learnt.objective.observe(self.space, np.array([point.fun]), point.x)

    def complete(self, point: Point) -> None:
        self.objective.complete(point)

    def set_values(self, point: Point, values: Vector) -> None:
        """For a method that has evaluated the constraints by themselves."""
        constraints = self.constraints
        excess = np.where(np.isfinite(values), np.abs(constraints.excess(values)), math.inf)
        point.class_values = {"values": values, "cnorm": max(constraints.space.max(excess), 0.0)}
        nonlinear = [own for block, own in constraints.split(values) if not block.is_linear]
        self.learnt.constraints.observe(self.space, join(nonlinear), point.x)

    def values(self, point: Point) -> Vector:
        """c(x), to be read only."""
        values: Vector = (point.class_values or {})["values"]
        return values

    def violation(self, point: Point) -> float:
        return float((point.class_values or {}).get("cnorm", math.nan))

    def jacobian(self, point: Point) -> LinearMap:
        """At an evaluated point. The last two are kept, and its entries may be NaN."""
        values = self.values(point)
        for kept, jacobian in self._jacobians:
            if kept is values:
                return jacobian
        jacobian = self._jacobian_at(point.x, values)
        self._jacobians = [(values, jacobian), *self._jacobians[:1]]
        return jacobian

    def jacobian_rows(self, point: Point) -> Any:
        """This rank's rows, dense or CSR; from one product a variable if it is matrix-free."""
        jacobian = self.jacobian(point)
        return jacobian.rows if jacobian.has_entries else self.columns_of(jacobian.multiply)

    def columns_of(self, multiply: Callable[[Vector], Vector]) -> Vector:
        """This rank's rows of a matrix that is known by its products."""
        indices = np.arange(self.space.local_size) + self.space.offset
        return np.column_stack([multiply(1.0 * (indices == j)) for j in range(self.space.size)])

    def is_nearly_feasible(self, point: Point) -> bool:
        """Whether Newton's step could remove the violation without a notable change of x."""
        return self.is_within(point, _NEARLY_FEASIBLE)

    def is_within(self, point: Point, share: float) -> bool:
        """Whether no row is off by more than a change of x by this `share` would bring about."""
        if not 0 < self.violation(point) < math.inf:
            return self.violation(point) == 0
        lengths = self.scaling.lengths(point.x) * (self.scaling.ranges(point.x) > 0)
        spans = self.constraints.absolute(self.jacobian(point)).multiply(lengths)
        # Beside a pole, the Jacobian would excuse more than all that a row was at the start.
        first = np.where(self.learnt.first_terms > 0, self.learnt.first_terms, math.inf)
        allowed = self.capped(point, np.minimum(share * spans, first) + self.value_errors(point))
        excess = np.abs(self.constraints.excess(self.values(point)))
        return self.space.all(excess <= allowed + self.data_errors(point))

    def data_errors(self, point: Point) -> Vector:
        """How far the rounding of its data may have put each row off."""
        errors = ROUNDING * self.constraints.data_epsilon * self.value_terms(point)
        return self.capped(point, errors) + 2 * self.rounded_limits(point)

    def rounded_limits(self, point: Point) -> Vector:
        """The violations of linear rows that no variable can change, where they are only rounding.

        Such a row has no terms to measure its limit against, so the other limits stand in for them.
        """
        rows, box, space = self.constraints, self.box, self.space
        spans = rows.absolute(self.jacobian(point)).multiply(
            np.where(box.lower < box.upper, 1.0, 0)
        )
        excess: Vector = np.abs(rows.excess(self.values(point)))
        excess *= ~rows.is_nonlinear & (spans == 0)
        if not space.any(excess > 0):
            return excess
        others = np.abs(join([rows.lower[spans > 0], rows.upper[spans > 0], box.lower, box.upper]))
        size = max(space.max(others[others < _NO_LIMIT]), 0.0) or 1.0
        return np.where(excess <= ROUNDING * EPSILON * size, excess, 0.0)

    def measure_noise(self, point: Point) -> bool:
        """Unless it is known near a complete `point`. Whether that changed what a method sees."""
        return False

    def unknown_slopes(self) -> Mask | None:
        blocks = self.constraints.blocks
        differs = self.objective.approximates_gradient or any(b.differences for b in blocks)
        return self.box.lower == self.box.upper if differs else None

    def capped(self, point: Point, allowed: Vector) -> Vector:
        """Far out, any violation is small beside its terms. Then those of the start count."""
        origin, first = self.scaling.origin, self.learnt.first_terms
        if not self.space.any(
            (origin != 0) & (np.abs(point.x) > _DIVERGED * np.maximum(np.abs(origin), 1.0))
        ):
            return allowed
        return np.where(first > 0, np.minimum(allowed, 100 * _NEARLY_FEASIBLE * first), allowed)

    def fun_error(self, point: Point) -> float:
        """The change in f that means nothing: that of rounding f and x, or of noise."""
        terms = abs(point.fun) + self.space.dot(np.abs(point.gradient), np.abs(point.x))
        epsilon = max(self.learnt.objective.relative, self.precision.epsilon)
        noise = self.precision.error(point.fun)
        return ROUNDING * max(epsilon * terms, noise)

    def value_errors(self, point: Point) -> Vector:
        """The same for each constraint."""
        rounding = self.learnt.constraints.relative * self.value_terms(point)
        return ROUNDING * np.maximum(rounding, self.learnt.noise.values)

    def value_terms(self, point: Point) -> Vector:
        """The size of the terms of each constraint."""
        sizes = self.constraints.absolute(self.jacobian(point))
        return sizes.multiply(np.abs(point.x)) + np.abs(self.values(point))

    def epsilon(self) -> float:
        """The precision of the least exact function."""
        learnt, of_gradient = self.learnt, self.precision.gradient_epsilon
        return max(learnt.objective.relative, learnt.constraints.relative, of_gradient)

    def slope_error(self, point: Point, y: Vector) -> Vector:
        """How far rounding, noise and differences may put the Lagrangian's gradient off."""
        return self.derivative_error(point, y) + ROUNDING * self.precision.slope_noise

    def derivative_error(self, point: Point, y: Vector) -> Vector:
        """The same without the noise."""
        rounding = ROUNDING / 2 * self.epsilon()
        differencing = _DIFFERENCES * self.learnt.of_values ** (2 / 3)
        shares = rounding + differencing * self.constraints.is_differenced
        sizes = self.constraints.absolute(self.jacobian(point))
        error = rounding * np.abs(point.gradient) + sizes.multiply_transposed(shares * np.abs(y))
        if self.learnt.steps:  # An entry near zero has the error of the values over the step.
            steps = np.max([central for _, central, _ in self.learnt.steps], axis=0)
            weights = np.abs(y) * self.constraints.is_differenced
            largest = max(self.space.max(weights * self.value_errors(point)), 0.0) / ROUNDING
            counts = (sizes.multiply_transposed(weights) > 0) & (steps > 0)
            error += largest / np.where(counts, steps, math.inf)
        return error + self.gradient_error(point)

    def conflict(self, point: Point, weights: Vector) -> str:
        """For DIVERGED_INFEASIBLE. `weights` is the violation's derivative by each value."""
        space, box, jacobian = self.space, self.box, self.jacobian(point)
        shares = np.abs(weights * self.constraints.excess(self.values(point)))
        names = self.constraints.names(shares * (shares > _SLIGHT**2 * space.max(shares)), _NAMED)
        slope = jacobian.multiply_transposed(weights)
        terms = self.constraints.absolute(jacobian).multiply_transposed(np.abs(weights))
        work = np.abs(slope) * np.where(slope > 0, point.x - box.lower, box.upper - point.x)
        held = (np.abs(slope) > _SLIGHT * terms) & (work <= _SLIGHT * space.max(shares))
        for index, sign in sorted(space.largest(np.sign(slope) * held, _NAMED)):
            names += [f"the {'lower' if sign > 0 else 'upper'} bound of x[{index}]"] * (sign != 0)
        finding = "exists" if self.constraints.is_linear else "was found near x"
        return f"no feasible point {finding}; in conflict: " + ", ".join(names)

    def set_multipliers(self, point: Point, multipliers: Vector) -> None:
        """Give a complete point its multipliers: > 0 for an upper limit, < 0 for a lower."""
        y = multipliers.copy()
        point.class_values = {
            "values": self.values(point),
            "cnorm": self.violation(point),
            "multipliers": y,
            "slope": point.gradient + self.jacobian(point).multiply_transposed(y),
            # A result is made without communication.
            "collected": [block.collect(own) for block, own in self.constraints.split(y)],
        }

    def multipliers(self, point: Point) -> Vector:
        """y, to be read only."""
        y: Vector | None = (point.class_values or {}).get("multipliers")
        return self.constraints.space.zeros() if y is None else y

    def slope(self, point: Point) -> Vector:
        """The gradient of the Lagrangian, to be read only."""
        slope: Vector = (point.class_values or {}).get("slope", point.gradient)
        return slope

    def gnorm(self, point: Point, interior: bool = False) -> float:
        """Of the Lagrangian's gradient, and of the multipliers of limits that are not reached."""
        constraints = self.constraints
        within = np.clip(self.values(point), constraints.lower, constraints.upper)
        unearned = constraints.limits.natural_residual(within, -self.multipliers(point))
        return math.hypot(super().gnorm(point, interior), constraints.space.norm(unearned))

    def gradient_error(self, point: Point) -> Vector | float:
        return self.objective.gradient_error(point)

    def gradient_near(self, point: Point, x: Vector) -> Vector:
        """The gradient at `x` of the Lagrangian of `point`; NaN where it is undefined."""
        probe, values = Point(x, self.space.empty(), point.fun), self.constraints.values(x)
        if not self.objective.approximates_gradient:
            self.objective.complete(probe)  # This spares f, if it has a routine of its own.
        else:
            self.objective.evaluate(probe)
        if probe.fun == math.inf or not self.space.all(np.isfinite(values)):
            return np.full_like(x, math.nan)
        pull = self._jacobian_at(x, values).multiply_transposed(self.multipliers(point))
        return probe.gradient + pull

    def known_hessian(self, point: Point, *, of_objective: bool = True) -> Operator | None:
        """The sum of the Lagrangian's Hessians that the user gave; None if there are none."""
        values, y = self.values(point), self.multipliers(point)
        kept = self._hessian
        if of_objective and kept and kept[0] is values and kept[1] is y:
            return kept[2]
        has_objective = of_objective and self.objective.traits.has_hessian
        parts = [self.objective.hessian(point)] if has_objective else []
        for block, own in self.constraints.split(y):
            if block.form.hessian is not None:
                parts.append(block.hessian(point.x, own))
            elif block.form.differences_hessian:
                parts.append(self._differenced(point, block, own))
        total = total_of(self.objective, parts) if parts else None
        if of_objective:
            self._hessian = values, y, total
        return total

    def unknown_part(self, multipliers: Vector) -> Vector:
        """The multipliers of the constraints whose Hessians `known_hessian` lacks; else zeros."""
        return join([own * (b in self._lacking) for b, own in self.constraints.split(multipliers)])

    def hessian(self, point: Point) -> Operator:
        """Of the Lagrangian. What the user did not give comes from differences, as products."""
        y, known = self.multipliers(point), self.known_hessian(point)
        parts = [] if known is None else [known]
        if not self.objective.traits.has_hessian:
            parts.append(self.objective.hessian(point))
        for block, own in self.constraints.split(y):
            if block in self._lacking:
                parts.append(self._differenced(point, block, own))
        return total_of(self.objective, parts)

    def _jacobian_at(self, x: Vector, values: Vector) -> LinearMap:
        learnt, blocks = self.learnt, self.constraints.blocks
        differences = [block.differences for block in blocks if block.differences is not None]
        for part, steps in zip(differences, learnt.steps, strict=False):  # A checkpoint's.
            part.memory = type(part.memory)(*steps)
        jacobian = self.constraints.jacobian(x, values, learnt.of_values)
        learnt.steps = [list(attrs.astuple(part.memory, recurse=False)) for part in differences]
        return jacobian

    def _differenced(self, point: Point, block: Block, y: Vector) -> Operator:
        precision = self.learnt.of_values

        def pull(x: Vector) -> Vector:
            return block.jacobian(x, block.values(x), precision).multiply_transposed(y)

        return differenced(self.objective, point, pull, precision)


class WithoutConstraints(Constrained):
    """A problem of another class, with bounds at most, as a constrained method sees it."""

    def __init__(self, problem: ProblemClass) -> None:
        super().__init__(problem.space, problem.counters)
        self.traits = problem.traits
        self.join(problem, [])
        self.set_values(self.start, np.empty(0))


def as_constrained(problem: Problem) -> Constrained:
    """For `Method.start`: the problem itself, or a view of one that has no constraints."""
    if isinstance(problem, Constrained):
        return problem
    assert isinstance(problem, ProblemClass)
    return WithoutConstraints(problem)


def _has_hessian(block: Block) -> bool:
    return block.form.hessian is not None or block.form.differences_hessian
