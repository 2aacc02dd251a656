"""For the conformance kit: its planted problems, with a penalty on all but the first variable."""

from typing import Any

import attrs
import numpy as np

from tao_l1.application import L1Application
from taofw.plugin import Cases, Planted, Vector

_WEIGHT = 0.3  # Of the size of the planted gradients, so that the penalty matters.


def _penalty(model: Planted) -> Vector:
    return np.where(np.arange(model.x0.size) > 0, model.scale * _WEIGHT / model.unit, 0.0)


class L1Cases(Cases):
    """The slope of f offsets that of the penalty at the solution, whose third entry is zero."""

    def model(self, size: int, bounded: bool) -> Planted:
        model = super().model(size, bounded)
        solution = np.where(np.arange(size) == 2, 0.0, model.solution)
        pull = model.pull - _penalty(model) * np.sign(solution)
        return attrs.evolve(model, solution=solution, pull=pull)

    def moved(self, model: Planted, distance: float) -> Planted:
        """A variable that changes its sign would need another slope, so signs stay."""
        return model.moved(abs(distance) * np.sign(model.solution))

    def application(self, model: Planted, **routines: Any) -> L1Application:
        vectors = model.x0, model.lower, model.upper, _penalty(model)
        x0, lower, upper, penalty = map(self.layout.vector, vectors)
        return L1Application(x0, lower=lower, upper=upper, penalty=penalty, **routines)

    def data_form(self, model: Planted) -> None:
        return None

    def kinked(self) -> Planted:
        return attrs.evolve(self.model(2, bounded=False), kink=1.0 + _WEIGHT)

    def fun(self, model: Planted, x: Vector) -> float:
        return model.value(x) + float(_penalty(model) @ np.abs(x))

    def residual(self, model: Planted, x: Vector) -> Vector:
        """Of the slopes to the left and to the right, the one that leads downhill, if any."""
        g, penalty = model.gradient(x), _penalty(model)
        left, right = g + np.where(x > 0, penalty, -penalty), g + np.where(x < 0, -penalty, penalty)
        return np.select(
            [(left > 0) & (x > model.lower), (right < 0) & (x < model.upper)], [left, right]
        )
