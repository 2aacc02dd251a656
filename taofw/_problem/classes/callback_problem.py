"""What minimization and complementarity share: routines for a field and its square matrix."""

import abc
import math
import warnings
from typing import ClassVar

import attrs
import numpy as np

from taofw._errors import InputError, TaoWarning
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._options.reader import OptionReader
from taofw._problem.application import Application
from taofw._problem.declarations import Declared, Needs
from taofw._problem.differences.check import check_matrix
from taofw._problem.differences.matrix import MatrixDifferences
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.optimality_system import Datum, OptimalitySystem
from taofw._problem.point import Point
from taofw._problem.problem_class import ProblemClass

_FAR_OFF = 1e3  # By this factor in its step, a difference loses three of its eight digits.


class CallbackProblem(ProblemClass):
    """The matrix comes from the user's routine, or else from differences of the field."""

    field_name: ClassVar[str]
    matrix_name: ClassVar[str]

    def load_matrix(
        self, app: Application, options: OptionReader, *, given: bool, noisy: bool = False
    ) -> None:
        """The part of `load` for the matrix, whose routine may be `given`."""
        self.options = fd = options.read(DifferenceOptions)
        self.approximates_matrix = fd.for_matrix or not given
        if fd.test_hessian and self.approximates_matrix:
            raise InputError(
                "-tao_test_hessian has no Hessian or Jacobian routine to test: give one"
            )
        has_hessian = given or fd.for_matrix or app.sparsity is not None
        self.traits = attrs.evolve(self.traits, has_hessian=has_hessian)
        self.matrix_differences = MatrixDifferences(self, self.backend, app, fd, noisy=noisy)

    @abc.abstractmethod
    def given_matrix(self, point: Point) -> Operator:
        """From the user's routine."""

    def objection(self, method: Declared, name: str) -> str | None:
        lacking = not (self.traits.has_hessian or self.application.finite_differences)
        if (objection := super().objection(method, name)) or method.needs < Needs.HESSIAN:
            return objection
        advice = "give a routine for it, its sparsity, or -tao_fd"
        return f"{name} needs the {self.matrix_name}: {advice}" if lacking else None

    def adopt(self, method: Declared, name: str, options: OptionReader) -> list[str]:
        if method.needs >= Needs.HESSIAN:
            note = f"differences for the {self.matrix_name} ({self.matrix_differences.form})"
            return [note] * self.approximates_matrix
        if self.options.for_matrix:
            for flag in options.own.keys() & {"tao_fd", "tao_fd_coloring", "tao_fd_products"}:
                raise InputError(
                    f"-{flag} has no effect on {name}, which uses no Hessian; "
                    "for the gradient use -tao_fdgrad"
                )
            if "tao_fd_order" in options.own:
                # As in SciPy, one `hess` may be passed to several methods in turn.
                unused = "so -tao_fd_order or `hess` as text has no effect"
                warnings.warn(f"{name} uses no Hessian, {unused}", TaoWarning, stacklevel=2)
        return []

    def fit_steps(self, x: Vector, steps: Vector) -> bool:
        own = self.matrix_differences.steps(x)
        off = (steps > 0) & ((steps > _FAR_OFF * own) | (own > _FAR_OFF * steps))
        if not (self.approximates_matrix and self.space.any(off)):
            return False
        self.precision.fit_lengths(x, self.precision.lengths(x) * np.where(off, steps / own, 1.0))
        return True

    def optimality_system(self, point: Point) -> OptimalitySystem:
        app = self.application
        by_colours = self.options.fd_coloring and app.sparsity is None
        return attrs.evolve(
            super().optimality_system(point),
            data={self.field_name: Datum.entrywise(self.backend, self.field_name, self.unit)},
            field_matrix=None if self.approximates_matrix else lambda: self.given_matrix(point),
            sparsity=app.matrix if by_colours else app.sparsity,
        )

    def check_matrix(self) -> None:
        """At the evaluated start, if the options ask for it."""
        if self.options.test_hessian:
            given, estimate = self.given_matrix(self.start), self.matrix_differences.product
            self.space.print(check_matrix(self, self.matrix_name, given, estimate))

    def settle(self, point: Point, value: float, has_gradient: bool = True) -> None:
        """Give `point` its value on all ranks: inf if that or the gradient is not finite."""
        g: Vector = point.gradient
        if has_gradient and not (math.isfinite(g.dot(g)) or np.isfinite(g).all()):
            value = math.inf
        value = self.space.common(value)
        point.fun = value if math.isfinite(value) else math.inf
        point.has_gradient = has_gradient
