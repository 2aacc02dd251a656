"""For the conformance kit: its planted problems, with constraints that keep their solution.

With d = (x - solution) / unit, row i is dᵢ + ½ dᵢ₊₁ + bend dᵢ₊₁². The rows take turns at
being an equation, an active inequality and an inactive range. f gains the slope that offsets them.
"""

import math
import types
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from tao_constrained.forms import LinearConstraint
from taofw import Application, Result
from taofw.plugin import Cases, Planted, Vector

# Each row's lower limit, upper limit and multiplier.
_ROWS = np.array([(0.0, 0.0, 0.4), (-math.inf, 0.0, 0.7), (-3.0, 9.0, 0.0)])


class _Rows:
    """The constraints of a model: one for every two variables, rounded up."""

    def __init__(self, model: Planted, bend: float) -> None:
        size = model.x0.size
        self._model = model
        self.linear = (np.eye(size) + np.eye(size, k=1) / 2)[::2]
        self._bent = bend * (self.linear == 0.5)
        lower, upper, self.multipliers = np.resize(_ROWS, (len(self.linear), 3)).T
        self.scale = np.broadcast_to(model.equation_scale, size)[::2]
        self.lower, self.upper = lower * self.scale, upper * self.scale

    def values(self, x: Vector) -> Vector:
        d = (x - self._model.solution) / self._model.unit
        return np.asarray(self.scale * (self.linear @ d + self._bent @ (d * d)))

    def jacobian(self, x: Vector) -> Vector:
        d = (x - self._model.solution) / self._model.unit
        rows = self.linear + 2 * self._bent * d
        return np.asarray(self.scale[:, None] * rows / self._model.unit)

    def hessian(self, y: Vector) -> Vector:
        bends = 2 * (y * self.scale) @ self._bent
        return np.diag(bends / self._model.unit**2)


@attrs.frozen(eq=False, kw_only=True)
class _Objective(Planted):
    """`equation_scale` is for the constraints, and leaves f alone."""

    def gradient(self, x: Vector) -> Vector:
        return Planted.gradient(attrs.evolve(self, equation_scale=1.0), x)

    def hessian(self, x: Vector) -> Vector:
        return Planted.hessian(attrs.evolve(self, equation_scale=1.0), x)


class ConstrainedCases(Cases):
    """Nonlinear constraints with all their derivatives."""

    has_equations = True
    bend: ClassVar[float] = 0.05  # Slight, so that the planted solution is the only one nearby.

    def __init__(self, method: Any, layout: Any) -> None:
        super().__init__(method, layout)
        self.uses_hessian = True

    def routines(self) -> Mapping[str, str]:
        return {"objective": "value", "gradient": "gradient", "hessian": "hessian"}

    def model(self, size: int, bounded: bool) -> Planted:
        model = super().model(size, bounded)
        rows = _Rows(model, self.bend)
        fields = attrs.asdict(model, recurse=False)
        return _Objective(**fields | {"pull": model.pull - rows.multipliers @ rows.linear})

    def hopeless(self) -> Planted:
        """f falls along the last variable, which no limit holds on that side."""
        model = self.model(3, bounded=False)
        pull = np.array([1.0, -2.0, 1.0])
        return attrs.evolve(model, matrix=np.diag([1.0, 1.0, 0.0]), quartic=0.0, pull=pull)

    def kinked(self) -> Planted | None:
        return attrs.evolve(self.model(2, bounded=False), kink=1.0)

    def application(self, model: Planted, **routines: Any) -> Application:
        rows, layout = _Rows(model, self.bend), self.layout
        constraint = types.SimpleNamespace(
            fun=lambda x: layout.vector(rows.values(layout.read(x))),
            jac=lambda x: layout.matrix(rows.jacobian(layout.read(x))),
            hess=lambda x, y: layout.matrix(rows.hessian(layout.read(y))),
            lb=layout.vector(rows.lower),
            ub=layout.vector(rows.upper),
        )
        return super().application(model, constraints=constraint, **routines)

    def result_gnorm(self, model: Planted, result: Result) -> float:
        rows, read = _Rows(model, self.bend), self.layout.read
        x, y = read(result.x), read(result.multipliers[0])  # type: ignore[attr-defined]
        slope = model.gradient(x) + y @ rows.jacobian(x)
        below, above = x - model.lower, model.upper - x
        if not self.method.interior:
            below, above = (np.where(room > 0, math.inf, 0.0) for room in (below, above))
        values = np.clip(rows.values(x), rows.lower, rows.upper)
        unearned = np.clip(y, rows.lower - values, rows.upper - values)
        return math.hypot(*np.clip(slope, -above, below), *unearned)


class QuadraticCases(ConstrainedCases):
    """A matrix, a vector and linear constraints. The kit's routines go unused."""

    evaluates = False
    takes_offset = False
    bend = 0.0

    def routines(self) -> Mapping[str, str]:
        return {}

    def derivatives(self) -> Mapping[str, str]:
        return {}

    def kinked(self) -> None:
        return None

    def application(self, model: Planted, **routines: Any) -> Application:
        rows, layout, origin = _Rows(model, self.bend), self.layout, np.zeros_like(model.x0)
        limits = (layout.vector(side - rows.values(origin)) for side in (rows.lower, rows.upper))
        return Cases.application(
            self,
            model,
            matrix=layout.matrix(model.hessian(origin)),
            linear_term=layout.vector(model.gradient(origin)),
            constraints=LinearConstraint(layout.matrix(rows.jacobian(origin)), *limits),
        )

    def data_form(self, model: Planted) -> Application:
        return self.application(model)

    def fun(self, model: Planted, x: Vector) -> float:
        return model.value(x) - model.value(np.zeros_like(x))
