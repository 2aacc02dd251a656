"""What the conformance kit needs to know of a class of problems; by default, minimization."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._problem.declarations import Declared, Needs, Solves
from taofw._problem.planted import Planted, planted


class Cases:
    """Problems with known solutions for one method, and independent measures of an answer.

    `layout.vector` and `layout.matrix` turn whole NumPy arrays into the user's types.
    """

    evaluates = True
    """Whether the method calls the routines between the start and the end."""
    takes_offset = True
    """Whether a constant can be added to what is minimized."""

    has_equations = False
    """Whether it has equations or constraints, whose units `Planted.equation_scale` changes."""

    def __init__(self, method: Declared, layout: Any) -> None:
        self.method, self.layout = method, layout
        self.takes_bounds = method.solves is not Solves.UNCONSTRAINED
        self.uses_gradient = method.needs >= Needs.GRADIENT
        self.uses_hessian = method.needs >= Needs.HESSIAN

    def routines(self) -> Mapping[str, str]:
        """Each field of the application that gets a routine, with the model's method for it."""
        names = [("objective", "value"), ("gradient", "gradient"), ("hessian", "hessian")]
        return dict(names[: self.method.needs + 1])

    def derivatives(self) -> Mapping[str, str]:
        """The fields that differences can replace, with the word by which a refusal names each."""
        return dict([("gradient", "gradient"), ("hessian", "Hessian")][: self.method.needs])

    def model(self, size: int, bounded: bool) -> Planted:
        return planted(size, bounded=bounded, quadratic=not self.evaluates, symmetric=True)

    def hopeless(self) -> Planted | None:
        """A model without a solution, if the class has any."""
        model, pull = self.model(2, bounded=False), np.array([1.0, -2.0])
        return attrs.evolve(model, matrix=np.diag([1.0, 0.0]), quartic=0.0, pull=pull)

    def kinked(self) -> Planted | None:
        """A model whose gnorm is nowhere small, if the class has any."""
        return attrs.evolve(self.model(2, bounded=False), kink=1.0)

    def moved(self, model: Planted, distance: float) -> Planted:
        """Another problem with the same start, and its solution about this far away."""
        return model.moved(distance)

    def application(self, model: Planted, **routines: Any) -> Application:
        x0, lower, upper = map(self.layout.vector, (model.x0, model.lower, model.upper))
        return Application(x0, lower=lower, upper=upper, **routines)

    def data_form(self, model: Planted) -> Application | None:
        """A `model` without a quartic term as a matrix and a vector, if the method takes those."""
        origin, layout = np.zeros_like(model.x0), self.layout
        matrix, linear = layout.matrix(model.hessian(origin)), layout.vector(model.gradient(origin))
        return self.application(model, matrix=matrix, linear_term=linear)

    def fun(self, model: Planted, x: Vector) -> float:
        """What a result at `x` must report."""
        return model.value(x)

    def residual(self, model: Planted, x: Vector) -> Vector:
        """The vector whose norm is gnorm."""
        return model.natural_residual(x) if self.method.interior else model.projected_gradient(x)

    def gnorm(self, model: Planted, x: Vector, inner_product: Vector | None = None) -> float:
        residual = self.residual(model, x)
        if inner_product is None:
            return math.hypot(*residual)
        return math.sqrt(residual @ np.linalg.solve(inner_product, residual))

    def result_gnorm(self, model: Planted, result: Any) -> float:
        """For a class whose gnorm depends on more of a result than x."""
        return self.gnorm(model, self.layout.read(result.x))
