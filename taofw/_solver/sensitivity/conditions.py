"""The optimality conditions at a point, as one complementarity problem in z = (x, multipliers).

A multiplier is then a variable like any other. Its slope is its constraint's distance from the
limit, and an inactive constraint is one whose multiplier is held at the bound zero.
"""

import functools
import math

import numpy as np

from taofw._errors import SensitivityError
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._problem.box import Box
from taofw._problem.linearization import ConstraintRows
from taofw._problem.point import Point
from taofw._problem.problem_class import ProblemClass
from taofw._solver.sensitivity.curvature import FieldDerivative
from taofw._solver.sensitivity.matrices import Magnitudes, from_products, kkt_matrix

_ASSEMBLE_UP_TO = 200  # So many products cost no more than a few iterative solves.
_TRANSPOSE_UP_TO = 2000  # A dense matrix of this size is factored in under a second.
_ASYMMETRY = 1e-13  # Below this, it is the rounding of an assembly.
_ROUNDING = 4.0  # In units of the precision: the error of a value that sums a few terms.
_BALANCING_SWEEPS = 8  # Each halves the exponent of the imbalance, which units may make 1e24.


class Conditions:
    """`slope` has the derivative `matrix`, and `sense * slope` presses z against the `box`."""

    def __init__(
        self, problem: ProblemClass, point: Point, earlier: "Conditions | None" = None
    ) -> None:
        self.problem, self.variables = problem, problem.space.local_size
        self.model = model = problem.linearize(point)
        self.derivative: FieldDerivative | None = earlier.derivative if earlier else None
        if model.field is not None and self.derivative is None:
            self.derivative = FieldDerivative(problem, model, point.x)
        matrix = self.derivative.at(model, point.x) if self.derivative else model.matrix
        assert matrix is not None, "a linearization has a matrix or a field"
        self.matrix = matrix
        self.backend, self.z, self.slope = problem.backend, point.x, model.slope
        self.box, self._error = model.box, model.error
        self.sense: Vector | float = 1.0
        self.accuracy = model.accuracy
        """The relative error of the matrix's entries."""
        if self.derivative is not None:
            self._error = self._error + self.derivative.noise
            self.accuracy = max(self.accuracy, self.derivative.accuracy(model))
        if model.constraints is not None:
            self._add(model.constraints)
        self.space = self.backend.space
        if not self.matrix.has_entries:
            self.matrix = self._completed(self.matrix)
        same = earlier if earlier and earlier.is_linear else None
        self.magnitudes: Magnitudes = (
            same.magnitudes if same else Magnitudes(self.backend, self.matrix)
        )
        self.terms = self.magnitudes.multiply(np.abs(self.z))
        """The size of what each entry of the slope is the sum of."""
        if not math.isfinite(self.space.max(self.terms)):
            raise SensitivityError("the Hessian or Jacobian is NaN or infinite at the solution")

    @property
    def is_linear(self) -> bool:
        return self.model.field is None

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return self.model.minimizes or self.matrix.asymmetry() <= max(_ASYMMETRY, self.accuracy)

    @functools.cached_property
    def error(self) -> Vector:
        """Of each entry of the slope."""
        precision = _ROUNDING * max(EPSILON, self.problem.precision.gradient_epsilon)
        error = precision * (self.terms + np.abs(self.slope)) + self._error
        if (sample := self.model.sample_error) is not None:
            error += np.abs(sample(0)) + np.abs(sample(1))
        return error

    def sample_error(self, seed: int) -> Vector:
        """A random error of the slope."""
        noise, sample = self.space.noise(100 + seed), self.model.sample_error
        return self.error * noise if sample is None else sample(seed) + self._error * noise

    @functools.cached_property
    def scales(self) -> tuple[Vector, Vector]:
        """Of the rows and the columns, with which the matrix has entries of about 1."""
        diagonal = self.matrix.diagonal()
        if diagonal is None:  # The units of the solve are then the best that is known.
            return np.ones_like(self.z), np.ones_like(self.z)
        rows = columns = 1 / _roots(np.abs(diagonal))
        if self.model.minimizes and self.space.all(diagonal > 0):
            return rows, columns
        for _ in range(_BALANCING_SWEEPS):
            rows, columns = (
                rows / _roots(rows * self.magnitudes.multiply(columns)),
                columns / _roots(columns * self.magnitudes.multiply_transposed(rows)),
            )
        return rows, columns

    def size_of(self, change: Vector) -> float:
        """A norm of a change in z that does not depend on units."""
        return self.space.max(np.abs(change) / self.scales[1])

    def guess_held(self, *, lands: bool) -> Mask:
        """Unless the method `lands` on bounds: where the distance matters less than the slope."""
        model, box, z = self.model, self.box, self.z
        held: Mask = box.lower == box.upper
        if model.held is not None:
            inactive = [] if model.constraints is None else [~model.constraints.active]
            bounded = (box.lower > -math.inf) | (box.upper < math.inf)
            held |= np.concatenate([model.held, *inactive]) & bounded
            return held
        if lands or not box.bounded:
            held |= box.binding(z, self.slope)
            return held
        size = np.abs(self.slope)
        total = self.terms + size
        effect = self.magnitudes.multiply_transposed(1 / np.where(total > 0, total, math.inf))
        gap = np.where(self.sense * self.slope >= 0, z - box.lower, box.upper - z)
        held |= (gap == 0) | (gap * effect * self.terms < size)
        return held

    def at_upper(self) -> Mask:
        """The unknowns whose nearer bound is the upper; of two equal ones, that which presses."""
        below, above = self.z - self.box.lower, self.box.upper - self.z
        return np.where(above == below, self.sense * self.slope < 0, above < below)

    def moved(self, z: Vector) -> "Conditions":
        """The conditions at another point."""
        problem, rows = self.problem, self.model.constraints
        point = evaluated(problem, z[: self.variables])
        if rows is not None:
            rows.set_multipliers(point, z[self.variables :])
        return Conditions(problem, point, self)

    def name(self, chosen: Mask) -> str:
        """For messages: the first of some unknowns."""
        rows, space, n = self.model.constraints, self.problem.space, self.variables
        if rows is not None and not space.any(chosen[:n]):
            return rows.name(chosen[n:])
        return f"the bound of variable {space.largest(chosen[:n].astype(float))[0][0]}"

    def _completed(self, matrix: Operator) -> Operator:
        """A matrix-free operator with entries or a transpose, where those can be had."""
        size = self.space.size
        if size > _ASSEMBLE_UP_TO and matrix.has_transpose:
            return matrix
        if size > _ASSEMBLE_UP_TO and self.is_symmetric:
            both = MatrixFree(self.space, matrix.multiply, matrix.multiply)
            both.stand_in = matrix.stand_in
            return both
        if size > _TRANSPOSE_UP_TO:
            return matrix
        return from_products(self.backend, matrix, symmetric=self.model.minimizes)

    def _add(self, rows: ConstraintRows) -> None:
        """Each constraint counts with one limit: that of its multiplier, or else the nearer."""
        y, values, lower, upper = (
            rows.multipliers,
            rows.values,
            rows.limits.lower,
            rows.limits.upper,
        )
        is_upper = np.where(y == 0, upper - values < values - lower, y > 0)
        is_upper = (is_upper & (upper < math.inf)) | (lower == -math.inf)
        limit = np.where(is_upper, upper, lower)
        is_equation, exists = lower == upper, np.isfinite(limit)
        least = np.where(is_equation | (exists & ~is_upper), -math.inf, 0.0)
        most = np.where(is_equation | (exists & is_upper), math.inf, 0.0)
        ones = np.ones(self.variables)
        self.backend = self.backend.resized(self.variables + y.size)
        self.matrix = kkt_matrix(self.backend, self.matrix, rows.jacobian)
        self.z = np.concatenate((self.z, y))
        self.slope = np.concatenate((self.slope, np.where(exists, values - limit, 0.0)))
        self.sense = np.concatenate((ones, -np.ones_like(y)))
        self._error = np.concatenate((self._error * ones, rows.error))
        sides = np.concatenate((self.box.lower, least)), np.concatenate((self.box.upper, most))
        self.box = Box(self.backend.space, *sides)


def evaluated(problem: ProblemClass, x: Vector) -> Point:
    point = Point(problem.box.project(x.copy()), problem.space.empty())
    problem.evaluate(point)
    if point.fun == math.inf:
        raise SensitivityError(
            "the functions are NaN or infinite a Newton step away from x, which is thus no smooth "
            "solution: if it is only inaccurate, solve with a smaller tolerance"
        )
    return point


def _roots(sizes: Vector) -> Vector:
    return np.sqrt(np.where(sizes > 0, sizes, 1.0))
