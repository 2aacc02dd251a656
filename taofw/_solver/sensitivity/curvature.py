"""The derivative of a class's field: the user's matrix if it is right, and else differences.

A method gets by with a rough Hessian or Jacobian, but a sensitivity is only as good as its matrix.
"""

import math
import warnings
from typing import Any

import numpy as np

from taofw._errors import TaoWarning
from taofw._linalg.derived import Magnitudes, summed
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import EPSILON, Vector
from taofw._problem.application import Application
from taofw._problem.box import Box
from taofw._problem.differences.jacobian import JacobianDifferences
from taofw._problem.differences.matrix import MatrixDifferences
from taofw._problem.differences.noise import measure_noise
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.optimality_system import OptimalitySystem, evaluated_matrix
from taofw._problem.point import Point
from taofw._problem.precision import Precision
from taofw._problem.problem import Problem, Traits
from taofw._problem.problem_class import ProblemClass

_DENSE_UP_TO = 500  # As in a solve: beyond this, products are fewer than columns.
_MISMATCH = 1e-6  # Ten times the rounding of a matrix in single precision.
_POOR = 1e-4  # Even differences of differences are ten times better than this.
_CLEARLY = 10.0  # Two estimates of the same error rarely differ by this factor.
# Differences take turns with these precisions, and so with steps that differ twofold. Then their
# truncation error shows as a change from one linearization to the next.
_COARSENINGS = (8.0, 1.0)


class _Field(Problem):
    """A field as the gradient of a problem, which is what differences of matrices take."""

    def __init__(
        self, problem: ProblemClass, system: OptimalitySystem, precision: Precision
    ) -> None:
        super().__init__(problem.space, problem.counters)
        assert system.field is not None
        self._field, self.box, self.precision = system.field, problem.box, precision
        self.traits = Traits(
            size=self.space.size, bounded=True, complementarity=not system.minimizes
        )

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        point.gradient[:] = self._field(point.x)
        point.fun = 0.0 if self.space.all(np.isfinite(point.gradient)) else math.inf

    def hessian(self, point: Point) -> Operator:
        raise TypeError("a field is only differenced")


class FieldDerivative:
    """Made at the solve's answer, and then asked at each point near it."""

    def __init__(self, problem: ProblemClass, system: OptimalitySystem, x: Vector) -> None:
        assert system.field is not None
        self._problem, self._space, self._count = problem, problem.space, 0
        self.noise = self._measure_noise(system.field, x, system.precision)
        """Of the field's values."""
        given = evaluated_matrix(system.field_matrix)
        self.is_differenced = given is None or not self._agrees(given, system, x)
        if given is not None and self.is_differenced:
            warnings.warn(
                "the Hessian or Jacobian that was given is not exact (-tao_test_hessian), so the "
                "sensitivity uses finite differences in its place",
                TaoWarning,
                stacklevel=5,
            )
        self._is_coloured = self.is_differenced and self._has_pattern(system, x)

    def at(self, system: OptimalitySystem, x: Vector) -> Operator:
        """The derivative of the slope: with `system.matrix`, if there is one."""
        known, given = evaluated_matrix(system.matrix), evaluated_matrix(system.field_matrix)
        if not self.is_differenced:
            assert given is not None
            return summed(self._problem.backend, known, given)
        self._count += 1
        precision = system.precision * _COARSENINGS[self._count % 2]
        if self._space.size <= _DENSE_UP_TO:
            return self._dense(system, x, precision)
        sparsity = system.sparsity if self._is_coloured else None
        matrix = self._second_order(system, x, precision, self._lengths(x), sparsity)
        if not matrix.has_entries and given is not None:
            matrix.stand_in = given.preconditioning if given.preconditioning.has_entries else None
        return summed(self._problem.backend, known, matrix)

    def knows_fixed(self, system: OptimalitySystem) -> bool:
        """Whether the matrix has the columns of fixed variables, which differences cannot move."""
        return not self.is_differenced or (system.minimizes and self._space.size <= _DENSE_UP_TO)

    def accuracy(self, system: OptimalitySystem) -> float:
        """Central differences keep two thirds of the digits."""
        return float(system.precision ** (2 / 3)) if self.is_differenced else EPSILON

    def _measure_noise(self, field: Apply, x: Vector, precision: float) -> Vector:
        """Only variables that are not zero move, since only they tell their scale."""
        box = self._problem.box
        lower, upper = (np.where(x == 0, 0.0, side) for side in (box.lower, box.upper))
        return measure_noise(field, x, Box(self._space, lower, upper), np.abs(x), precision)[0]

    def _lengths(self, x: Vector) -> Vector:
        """For many variables, which are taken to be the values of a field on a mesh."""
        problem = self._problem
        mean = self._space.sum(np.abs(x).sum()) / self._space.size
        if problem.x_scale is not None or mean == 0:
            return problem.precision.lengths(x)
        return np.maximum(np.abs(x), mean)

    def _dense(self, system: OptimalitySystem, x: Vector, precision: float) -> Operator:
        """Steps are fitted to the whole derivative, of which the field may have a tiny share."""
        problem, field, known = self._problem, system.field, evaluated_matrix(system.matrix)
        assert field is not None
        backend, scale = problem.backend, problem.x_scale
        if scale is not None and problem.unit is not None:
            scale = scale / problem.unit

        def whole(y: Vector) -> Vector:
            return field(y) if known is None else field(y) + known.multiply(y - x)

        # A variable that has no effect nearby is not sent far away in search of one.
        reach = np.where(x == 0, math.inf, np.maximum(np.abs(x), problem.precision.lengths(x)) / 4)
        sides = np.maximum(problem.box.lower, x - reach), np.minimum(problem.box.upper, x + reach)
        near = Box(self._space, *sides)
        error = self.noise + system.error + system.precision * np.abs(system.slope)
        noise = error * (precision / system.precision) if self._space.any(error > 0) else None

        def estimate(scale: Vector | None) -> tuple[float, Any]:
            differences = JacobianDifferences(whole, backend, backend, near, x_scale=scale)
            found = differences.at(x, field(x), central=True, precision=precision, noise=noise)
            return self._space.max(differences.error), found.rows

        least, rows = estimate(scale)
        if least > _POOR and scale is None:  # A zero that rounding has left tells no scale.
            other, other_rows = estimate(problem.precision.lengths(x))
            rows = other_rows if other < least else rows
        matrix, fixed = (
            backend.assemble(rows, symmetrize=system.minimizes),
            near.lower == near.upper,
        )
        # A fixed variable has its row but no column, so symmetrizing has halved its entries.
        return matrix.scaled(1.0 + fixed) if system.minimizes and self._space.any(fixed) else matrix

    def _second_order(
        self, system: OptimalitySystem, x: Vector, precision: float, lengths: Vector, sparsity: Any
    ) -> Operator:
        """Coloured differences if there is a `sparsity`, and else those of products."""
        steps = Precision(gradient_epsilon=precision, least_length=lengths)
        field, point = _Field(self._problem, system, steps), Point(x, self._space.empty())
        field.evaluate(point)
        options = DifferenceOptions(fd_order=2, fd_products=sparsity is None)
        backend, app = self._problem.backend, Application(sparsity=sparsity)
        return MatrixDifferences(field, backend, app, options, noisy=False).at(point)

    def _has_pattern(self, system: OptimalitySystem, x: Vector) -> bool:
        """An entry that the pattern lacks would spoil others."""
        if system.sparsity is None or self._space.size <= _DENSE_UP_TO:
            return False
        matrix = self._second_order(system, x, system.precision, self._lengths(x), system.sparsity)
        return self._agrees(matrix, system, x)

    def _agrees(self, matrix: Operator, system: OptimalitySystem, x: Vector) -> bool:
        """Whether its product with a random vector is within the error of differences."""
        space, box = self._space, self._problem.box
        lengths = np.abs(x) if space.any(x != 0) else self._lengths(x)
        v = lengths * space.noise(11) * (box.lower < box.upper)
        lengths = np.where(lengths > 0, lengths, 1.0)
        coarse, fine = (
            self._second_order(system, x, system.precision * factor, lengths, None).multiply(v)
            for factor in _COARSENINGS
        )
        size = Magnitudes(self._problem.backend, matrix).multiply(np.abs(v)) + np.abs(fine)
        weight = (box.lower < box.upper) / np.where(size > 0, size, math.inf)
        scatter = np.abs(coarse - fine) + (self.noise + system.error) / system.precision ** (1 / 3)
        allowed = space.norm(weight * (_MISMATCH * size + _CLEARLY * scatter))
        return not space.norm(weight * (matrix.multiply(v) - fine)) > allowed
