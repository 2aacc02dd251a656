"""For the conformance kit: fits with a planted solution, at which residuals remain."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from taofw.plugin import Cases, Planted, Vector

_PAIR = np.array([0.2, -0.2])  # Two measurements of the first variable, which disagree.


@attrs.frozen(eq=False, kw_only=True)
class PlantedFit(Planted):
    """The residuals are A d + quartic d³ + c, with Aᵀc = pull; the pair; the kinks; a constant."""

    def residual(self, x: Vector) -> Vector:
        d = (x - self.solution) / self.unit
        main = self.matrix @ d + self.quartic * d**3 + np.linalg.solve(self.matrix.T, self.pull)
        rows = np.concatenate((main, d[0] + _PAIR, self.kink * (1 + np.abs(d))))
        return np.append(math.sqrt(2 * self.shift), math.sqrt(self.scale) * rows)

    def jacobian(self, x: Vector) -> Vector:
        d = (x - self.solution) / self.unit
        main, first = self.matrix + np.diag(3 * self.quartic * d * d), np.eye(1, d.size)
        rows = np.vstack((0 * first, main, first, first, np.diag(np.copysign(self.kink, d))))
        return np.asarray(math.sqrt(self.scale) * rows / self.unit)

    def value(self, x: Vector) -> float:
        return 0.5 * float(np.sum(self.residual(x) ** 2))

    def gradient(self, x: Vector) -> Vector:
        return self.jacobian(x).T @ self.residual(x)


@attrs.frozen(eq=False, kw_only=True)
class _Fading(PlantedFit):
    """A cost that falls for ever, towards a limit."""

    def residual(self, x: Vector) -> Vector:
        return np.exp(-x)

    def jacobian(self, x: Vector) -> Vector:
        return np.diag(-np.exp(-x))


class LeastSquaresCases(Cases):
    def routines(self) -> Mapping[str, str]:
        return {name: name for name in ("residual", "jacobian")[: 1 + self.uses_gradient]}

    def derivatives(self) -> Mapping[str, str]:
        return {"jacobian": "Jacobian"} if self.uses_gradient else {}

    def model(self, size: int, bounded: bool) -> Planted:
        return PlantedFit(**attrs.asdict(super().model(size, bounded), recurse=False))

    def hopeless(self) -> Planted:
        return _Fading(**attrs.asdict(self.model(2, bounded=False), recurse=False))

    def data_form(self, model: Planted) -> Any:
        return None
