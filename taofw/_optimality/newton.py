"""Newton's step on the optimality conditions, by the primal-dual active-set method.

Cheap evidence comes first. A whole matrix is bought only where a Krylov run is inconclusive.
"""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np

from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.dense import DenseFace
from taofw._optimality.derivative import Derivative
from taofw._optimality.face import Correction, FaceSolver, SlopeError
from taofw._optimality.krylov import KrylovFace
from taofw._optimality.preconditioning import Preconditioning, UnaffordableError
from taofw._plugins.factorization import Factorization
from taofw._plugins.method import Method, State
from taofw._plugins.setup import Setup
from taofw._problem.precision import ROUNDINGS

_SMALL = 150  # Unknowns. Up to here, a dense decomposition is done before a sparse one has begun.
_TINY = 10  # Variables.
_LARGEST = 2000  # A dense decomposition of this size takes seconds.
_FEW_PRODUCTS = 30  # A solve seldom takes fewer gradients.
_FEW_SOLVES = 8  # With the factors of its own matrix, a run that needs more will not converge.
_MOST_NUMBERS = 2e7  # In the directions of a Krylov run, and as many in their products.
_ROUNDS, _DENSE_ROUNDS = 3, 30  # Changes of the active set; each costs a factorization.
_UNSEEN = 10.0  # Over the ranges, f changes by no more than this times what the solve has seen.
_LONG_SUM = 1e-12  # Of a row's terms: what an ill-conditioned solve leaves in it.
_TIE = 2.0  # Bounds that a ray meets within this factor of the first are taken together.


@attrs.frozen
class Resources:
    """What a solve lends to the test."""

    setup: Setup
    method: Method[State]
    work: int
    """The gradients, or the products with a matrix, that it has spent."""
    is_last: bool
    """Whether the method can do no more, so that a verdict is worth a higher price."""
    factors: Factorization | None = None
    """The method's, if it has analysed the pattern of the KKT matrix and needs no old factors."""


class NewtonStep(NamedTuple):
    """Vectors are like z. `target` is z plus the step, and lies on the bounds that hold."""

    target: Vector
    step: Vector
    significant: Vector
    """The step without what the error of the slope explains."""
    uncertainty: Vector
    solver: FaceSolver | None
    is_complete: bool
    """Whether the active set is found, and the equations on it are solved."""
    is_ray: bool = False
    """Whether no curvature opposes a part of the slope."""


class NewtonModel:
    """The matrices of one point. They also serve for steps from others nearby."""

    def __init__(
        self, conditions: Conditions, resources: Resources, *, trusts_given: bool = True
    ) -> None:
        self.conditions, self.resources = conditions, resources
        self.derivative = Derivative(conditions, trusts_given=trusts_given)
        self._solver: FaceSolver | None = None

    def terms(self, v: Vector) -> Vector:
        """|K| v, for the matrix K of the conditions."""
        conditions = self.conditions
        of_x = self.derivative.magnitudes(v[: conditions.variables])
        return (
            of_x if conditions.rows is None else conditions.join(of_x, v, conditions.row_magnitudes)
        )

    def slope_error(self, at: Conditions) -> SlopeError:
        sample, epsilon = at.system.sample_error, at.problem.precision.gradient_epsilon
        if sample is not None:
            return SlopeError(at.known_error + 0 * at.z, [sample(seed) for seed in range(3)])
        rounding = self.terms(np.abs(at.z))
        rounding[: at.variables] += np.abs(at.point.gradient)
        rounding[: at.variables] *= epsilon
        rounding[at.variables :] = 0.0  # The class has counted that of the constraints.
        return SlopeError(ROUNDINGS * rounding + at.known_error)

    @functools.cached_property
    def ranges(self) -> Vector:
        """Of z; none is zero. A multiplier's is the size at which it matters to f."""
        at = self.conditions
        ranges = at.problem.scaling.ranges(at.x)
        if at.problem.approximates_gradient:  # Their error alone makes a variable leave zero.
            ranges = np.maximum(ranges, self.derivative.own_sizes * (ranges > 0))
        if at.space.any(ranges == 0):
            ranges = np.where(ranges > 0, ranges, self.derivative.sizes)
        if at.rows is None:
            return ranges
        spans = at.row_magnitudes.multiply(ranges)
        return np.concatenate((ranges, self._change_of_f(ranges) / np.where(spans > 0, spans, 1.0)))

    @functools.cached_property
    def typical_slopes(self) -> Vector:
        """The change of each entry of the slope over the `ranges`; none is zero."""
        at, ranges = self.conditions, self.ranges
        terms = self.terms(ranges) + np.abs(at.slope)
        if at.space.any(terms == 0):
            terms = np.where(terms > 0, terms, (at.space.max(terms * ranges) or 1.0) / ranges)
        return terms

    @functools.cached_property
    def is_feasible_program(self) -> bool:
        """Whether it is a quadratic program whose rows hold to rounding.

        A larger violation, though small, may hide a large error between nearly parallel rows.
        """
        at, rows = self.conditions, self.conditions.rows
        if rows is None or at.system.field is not None:
            return False
        excess = np.abs(rows.values - rows.limits.project(rows.values.copy()))
        spans = self.typical_slopes[at.variables :]
        return at.space.all(excess <= _LONG_SUM * spans + rows.tolerance)

    def step(self, at: Conditions, error: SlopeError, rtol: float, enough: Vector) -> NewtonStep:
        """From `at`. The last two arguments are those of `FaceSolver.solve`."""
        space, box, z = at.space, at.box, at.z
        held, at_upper = self.guess_held(at, error)
        for number in range(_DENSE_ROUNDS):
            start, slope = z, at.slope
            if box.bounded:
                start = np.where(held, np.where(at_upper, box.upper, box.lower), z)
                slope = slope + self._multiply(start - z) if space.any(start != z) else slope
            try:
                found = self._solve(~held, -slope, error, rtol, enough)
            except (UnaffordableError, np.linalg.LinAlgError):
                return NewtonStep(start, start - z, start - z, 0 * z, None, False)
            target, is_consistent = start + found.step, True
            if box.bounded:
                wrong = self._misplaced(at, held, at_upper, start, slope, found, error)
                is_consistent = not space.any(wrong)
            is_cheap = isinstance(self._solver, DenseFace) and space.count(~held) <= _SMALL
            if is_consistent or (number + 1 >= _ROUNDS and not is_cheap):
                break
            if not found.is_complete and self._is_program_on_bounds(~held):
                break
            at_upper = np.where(held, at_upper, target > box.upper)
            held = held ^ wrong
        step, significant = found.step + (start - z), found.significant + (start - z)
        is_complete = is_consistent and found.is_complete
        return NewtonStep(
            target, step, significant, found.uncertainty, self._solver, is_complete, found.is_ray
        )

    def guess_held(self, at: Conditions, error: SlopeError) -> tuple[Mask, Mask]:
        """The unknowns that are nearer to a bound, on their own scale, than their slope is to zero;
        and those that the slope presses upwards. A weakly active bound holds nothing."""
        box, z, pressure = at.box, at.z, at.sense * at.slope
        at_upper = np.where((z < box.lower) | (z > box.upper), z > box.upper, pressure < 0)
        if not box.bounded:
            return np.zeros_like(at_upper), at_upper
        gap = np.where(at_upper, box.upper - z, z - box.lower)
        force, method = np.abs(pressure) - error.entrywise, self.resources.method
        if at.rows is None and at.system.minimizes and method.feasible and not method.interior:
            held = (gap <= 0) & (force > 0)
        else:
            held = (gap < 0) | (gap * self.typical_slopes < force * self.ranges)
            # A multiplier that is held at zero leaves the larger face.
            held[at.variables :] |= ((gap == 0) & (np.abs(at.slope) <= error.entrywise))[
                at.variables :
            ]
        return held | (box.lower == box.upper), at_upper

    def _misplaced(
        self,
        at: Conditions,
        held: Mask,
        at_upper: Mask,
        start: Vector,
        slope: Vector,
        found: Correction,
        error: SlopeError,
    ) -> Mask:
        """The free unknowns that the step takes past a bound, and the held that it releases."""
        box, side = at.box, np.where(at_upper, -at.sense, at.sense)
        room = np.where(found.step > 0, box.upper - start, start - box.lower)
        margin = np.where(held, side * slope, room)
        loss = np.where(held, -side * found.image, np.abs(found.step))
        blur = found.uncertainty + EPSILON * (np.abs(start) + np.abs(found.step))
        slack = np.where(held, error.entrywise + self.terms(blur), ROUNDINGS * blur)
        slack[: at.variables] += sum(map(np.abs, error.samples), 0.0) * held[: at.variables]
        wrong: Mask = (margin - loss < -slack) & (box.lower < box.upper)
        if found.is_ray:
            reached = np.where(wrong & (loss > 0), np.maximum(margin, 0.0) / loss, 0.0)
            wrong &= reached <= _TIE * at.space.min(reached[wrong])
        return wrong

    def _solve(
        self, free: Mask, rhs: Vector, error: SlopeError, rtol: float, enough: Vector
    ) -> Correction:
        at, solver = self.conditions, self._solver
        if solver is None or at.space.any(solver.free != free):
            self._solver = None  # Its memory is free for the next.
            self._solver = solver = self._first_solver(free)
        if not isinstance(solver, KrylovFace):
            return solver.solve(rhs, error, rtol, enough)
        if not (solver.is_inconclusive and self._affords_whole(free)):
            found = solver.solve(rhs, error, rtol, enough)
            if not (solver.is_inconclusive and self._affords_whole(free)):
                return found
        self._solver = self._whole(free)
        return self._solver.solve(rhs, error, rtol, enough)

    def _first_solver(self, free: Mask) -> FaceSolver:
        at, derivative, resources = self.conditions, self.derivative, self.resources
        residuals, size = derivative.residuals, at.problem.space.size
        if residuals is not None:
            is_whole = residuals.triangle is not None
        elif derivative.matrix.has_entries:
            is_whole = derivative.entry_errors is not None or at.space.count(free) <= _SMALL
        else:  # The Krylov run for equations needs a Jacobian of its own.
            is_whole = not (derivative.is_given or at.system.minimizes) and size <= _TINY
        if is_whole:
            return self._whole(free)
        diagonal = self.typical_slopes / self.ranges
        try:
            tools = Preconditioning(
                at, derivative, free, resources.setup, resources.method, diagonal, resources.factors
            )
        except UnaffordableError:
            if self._affords_whole(free):
                return self._whole(free)
            raise
        budget = resources.work // 4 + 1  # The test is to add no more than a quarter.
        most = min(
            max(2 * budget, _FEW_PRODUCTS), max(int(_MOST_NUMBERS * at.space.ranks) // size, 8)
        )
        if not derivative.is_given and self._affords_whole(free):
            # That is still half the price of a matrix. A run for equations has paid for one.
            most = max(most, 2 * at.space.count(free)) if tools.is_symmetric else _FEW_PRODUCTS
        if tools.rows and tools.is_exact and size > _LARGEST:  # Each product costs two solves.
            most = min(most, max(2 * budget, _FEW_SOLVES))
        return KrylovFace(at, derivative, free, tools, budget, most)

    def _affords_whole(self, free: Mask) -> bool:
        at, derivative, resources = self.conditions, self.derivative, self.resources
        size = at.space.count(free)
        if self._is_program_on_bounds(free):  # Each guess of the active set would cost an SVD.
            return size <= _SMALL
        if derivative.matrix.has_entries:
            return size <= _LARGEST and (resources.is_last or not derivative.matrix.is_sparse)
        if not derivative.is_given:
            size = max(size, at.problem.space.size)
        # Each column of a differenced gradient's matrix costs as many values as it has entries.
        least = _FEW_PRODUCTS if at.problem.approximates_gradient else _SMALL
        return size <= min(max(resources.work // 2, least), _LARGEST)

    def _is_program_on_bounds(self, free: Mask) -> bool:
        """Whether it is a quadratic program with rows, and with bounds that hold variables.

        Large ones are mostly degenerate, so that neither x nor the active set is unique.
        """
        at, n = self.conditions, self.conditions.variables
        held = ~free[:n] & (at.box.lower < at.box.upper)[:n]
        return self.is_feasible_program and at.space.any(held)

    def _whole(self, free: Mask) -> DenseFace:
        derivative, n = self.derivative, self.conditions.variables
        if not (derivative.is_given or derivative.matrix.has_entries):
            derivative.assemble()
        return DenseFace(self.conditions, derivative, free, self.ranges[:n])

    def _multiply(self, v: Vector) -> Vector:
        at = self.conditions
        return at.join(self.derivative.matrix.multiply(v[: at.variables]), v)

    def _change_of_f(self, ranges: Vector) -> float:
        """The largest that one variable brings about over its range."""
        at = self.conditions
        space, slopes = at.problem.space, np.abs(at.point.gradient)
        change = space.max((slopes + self.derivative.magnitudes(ranges)) * ranges)
        # The curvature is the Lagrangian's, which multipliers that diverge would inflate.
        seen = max(space.max(slopes * ranges), abs(at.problem.scaling.first_fun - at.point.fun))
        change = min(change, _UNSEEN * seen) if seen else change
        return change if 0 < change < math.inf else 1.0
