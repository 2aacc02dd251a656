"""The optimality conditions with their whole matrix, as exact as it can be had."""

import functools
import math

import numpy as np

from taofw._errors import SensitivityError
from taofw._linalg.derived import Magnitudes, from_products, kkt_matrix
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.newton import NewtonModel, Resources
from taofw._problem.optimality_system import evaluated_matrix
from taofw._problem.point import Point
from taofw._problem.precision import ROUNDINGS
from taofw._problem.problem_class import ProblemClass
from taofw._solver.sensitivity.curvature import FieldDerivative

_ASSEMBLE_UP_TO = 200  # So many products cost no more than a few iterative solves.
_TRANSPOSE_UP_TO = 2000  # A dense matrix of this size is factored in under a second.
_ASYMMETRY = 1e-13  # Below this, it is the rounding of an assembly.
_BALANCING_SWEEPS = 8  # Each halves the exponent of the imbalance, which units may make 1e24.


class Linearized(Conditions):
    """`slope` has the derivative `matrix`."""

    def __init__(
        self, problem: ProblemClass, point: Point, earlier: "Linearized | None" = None
    ) -> None:
        super().__init__(problem, point, problem.linearize(point))
        system = self.system
        self.derivative: FieldDerivative | None = earlier.derivative if earlier else None
        if system.field is not None and self.derivative is None:
            self.derivative = FieldDerivative(problem, system, point.x)
        matrix = (
            self.derivative.at(system, point.x)
            if self.derivative
            else evaluated_matrix(system.matrix)
        )
        assert matrix is not None, "an optimality system has a matrix or a field"
        self.matrix = kkt_matrix(self.backend, matrix, self.rows.jacobian) if self.rows else matrix
        self.accuracy = system.accuracy
        """The relative error of the matrix's entries."""
        if self.derivative is not None:
            self.known_error = self.known_error + self.padded(self.derivative.noise)
            self.accuracy = max(self.accuracy, self.derivative.accuracy(system))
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
        return self.system.field is None

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return self.system.minimizes or self.matrix.asymmetry() <= max(_ASYMMETRY, self.accuracy)

    @functools.cached_property
    def error(self) -> Vector:
        """Of each entry of the slope."""
        precision = ROUNDINGS * max(EPSILON, self.problem.precision.gradient_epsilon)
        error = precision * (self.terms + np.abs(self.slope)) + self.known_error
        if (sample := self.system.sample_error) is not None:
            error += np.abs(sample(0)) + np.abs(sample(1))
        return error

    def sample_error(self, seed: int) -> Vector:
        """A random error of the slope."""
        noise, sample = self.space.noise(100 + seed), self.system.sample_error
        return self.error * noise if sample is None else sample(seed) + self.known_error * noise

    @functools.cached_property
    def scales(self) -> tuple[Vector, Vector]:
        """Of the rows and the columns, with which the matrix has entries of about 1."""
        diagonal = self.matrix.diagonal()
        if diagonal is None:  # The units of the solve are then the best that is known.
            return np.ones_like(self.z), np.ones_like(self.z)
        rows = columns = 1 / _roots(np.abs(diagonal))
        if self.system.minimizes and self.space.all(diagonal > 0):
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

    def guess_held(self, resources: Resources) -> Mask:
        """The unknowns that a bound holds: by the class's word, or else as the test would guess."""
        system, box, method = self.system, self.box, resources.method
        if system.held is not None:
            active = self.rows.active if self.rows else None
            guess = np.concatenate([system.held, *([] if active is None else [~active])])
            bounded = (box.lower > -math.inf) | (box.upper < math.inf)
            return np.asarray((box.lower == box.upper) | (guess & bounded))
        lands = method.feasible and not method.interior and system.minimizes and not self.rows
        if lands or not box.bounded:
            return np.asarray((box.lower == box.upper) | box.binding(self.z, self.slope))
        model = NewtonModel(self, resources)
        return model.guess_held(self, model.slope_error(self))[0]

    def moved(self, z: Vector) -> "Linearized":
        """The conditions at another point."""
        problem, rows = self.problem, self.system.constraints
        point = evaluated(problem, z[: self.variables])
        if rows is not None:
            rows.set_multipliers(point, z[self.variables :])
        return Linearized(problem, point, self)

    def name(self, chosen: Mask) -> str:
        """For messages: the first of some unknowns."""
        rows, space, n = self.system.constraints, self.problem.space, self.variables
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
        return from_products(self.backend, matrix, symmetric=self.system.minimizes)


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
