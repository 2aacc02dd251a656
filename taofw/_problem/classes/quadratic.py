"""Minimize ½ xᵀAx + cᵀx in a box, given the matrix and the vector."""

from typing import Any, ClassVar

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.backend import Backend
from taofw._linalg.operator import Operator
from taofw._linalg.space import EPSILON, Vector
from taofw._options.reader import OptionReader
from taofw._problem.application import Application
from taofw._problem.cases import Cases
from taofw._problem.classes.minimization import MINIMIZERS
from taofw._problem.data import read_finite
from taofw._problem.declarations import Declared, Solves, solved_by
from taofw._problem.optimality_system import Datum, OptimalitySystem
from taofw._problem.point import Point
from taofw._problem.problem_class import ProblemClass
from taofw._problem.quadratic import QuadraticProblem, require_symmetric
from taofw._reasons import Reason, Stop

_SINGLE_ROUNDING = 1e-5  # What a sum of a few hundred float32 terms may lose.
_SINGLE_SHIFT = (
    1.2e-7  # The spacing of float32; the errors of a row of k entries add up to √k of it.
)
_SHIFTS = "shifts of a singular float32 matrix"


class QuadraticCases(Cases):
    evaluates = False


class QuadraticProgram(QuadraticProblem, ProblemClass):
    """Quadratic programs, with or without bounds."""

    name = "quadratic"
    title = "a quadratic problem"
    fields: ClassVar = {"linear_term": "vector", "matrix": "matrix"}
    defined_by: ClassVar[tuple[str, ...]] = ("linear_term",)
    also_named: ClassVar[tuple[Solves, ...]] = (Solves.QUADRATIC,)
    cases: ClassVar[type[Cases]] = QuadraticCases
    scalable = True

    def __init_subclass__(cls) -> None:
        cls.scalable = vars(cls).get("scalable", False)  # It may have data that is tied to units.
        cls._disinherit_sensitivities(QuadraticProgram)

    def __init__(self, backend: Backend) -> None:
        ProblemClass.__init__(self, backend)
        self._counted = True

    @classmethod
    def template(cls, application: Application) -> tuple[Any, str]:
        return application.linear_term, "c"

    @classmethod
    def describe(cls, method: Declared) -> tuple[str, str]:
        return "convex QP", super().describe(method)[1]

    def load(self, application: Application, options: OptionReader) -> None:
        if application.matrix is None:
            raise InputError("a quadratic problem needs its matrix A")
        super().load(application, options)
        linear = read_finite(self.backend, application.linear_term, "c")
        self._users_data = self._read_matrix(application), linear
        self.pose(*self._users_data, self.box)
        self.traits = attrs.evolve(self.traits, quadratic=True, sparse=self.matrix.is_sparse)

    def takes(self, method: Declared) -> bool:
        return any(kind in (self.name, *MINIMIZERS) for kind in solved_by(method))

    def remedy(self, method: Declared) -> str:
        by_conditions = method.solves is Solves.COMPLEMENTARITY
        return "tao_kt to minimize with it" if by_conditions else super().remedy(method)

    def package(self) -> str | None:
        return "tao-bound"

    def begin(self, method: Declared) -> None:
        if self._is_single:
            self._regularize()
        super().begin(method)
        if self.start.fun == np.inf:
            raise Stop(Reason.DIVERGED_NAN, "the objective is NaN or infinite at the start")

    def rescale(self, unit: Vector | None) -> None:
        super().rescale(unit)
        matrix, linear = self._users_data
        if unit is not None:
            matrix, linear = matrix.scaled(unit), linear * unit
        self.pose(matrix, linear, self.box)

    def identity(self) -> list[float]:
        (matrix, linear), probe = self._users_data, 2 + self.space.noise()
        return self.space.dots((probe, np.abs(matrix.multiply(probe))), (probe, np.abs(linear)))

    def optimality_system(self, point: Point) -> OptimalitySystem:
        return OptimalitySystem(
            slope=self.slope(point),
            box=self.face(point),
            data={"gradient": Datum.entrywise(self.backend, "gradient", self.unit)},
            matrix=self.matrix,
            accuracy=_SINGLE_ROUNDING if _SHIFTS in self.counters.counts else EPSILON,
        )

    def linearize(self, point: Point) -> OptimalitySystem:
        """Of the quadratic part alone."""
        system = QuadraticProgram.optimality_system(self, point)
        return attrs.evolve(system, slope=point.gradient, box=self.box)

    def _regularize(self) -> None:
        """Rounding to single precision makes a singular matrix indefinite; undo that."""
        matrix, linear = self._users_data
        diagonal, everywhere = matrix.diagonal(), np.ones_like(linear, dtype=bool)
        assert diagonal is not None
        shift = (
            _SINGLE_SHIFT
            * np.sqrt(self.space.max(1.0 * np.diff(matrix.local_rows().indptr)))
            * np.abs(diagonal)
        )
        if self.negative_curvature(matrix.shifted(-shift), everywhere) is not None:
            self._users_data = matrix.shifted(shift), linear
            self.counters.counts[_SHIFTS] = 1
            self.rescale(self.unit)

    def _read_matrix(self, app: Application) -> Operator:
        read, stand_in = self.routines.read_operator, app.preconditioning_matrix
        matrix = read(app.matrix, stand_in, "A")
        with np.errstate(all="ignore"):
            single = getattr(app.matrix, "dtype", None) == np.float32 and matrix.has_entries
            self._is_single = single
            if single and matrix.asymmetry() < _SINGLE_ROUNDING:
                double = app.matrix.astype(np.float64)
                matrix = read((double + double.T) / 2, stand_in, "A")
            require_symmetric(matrix, "A")
        return matrix
