"""The class min f(x) + Σ λᵢ|xᵢ|. Within one orthant the objective is smooth."""

from typing import Any, ClassVar

import attrs
import numpy as np

from tao_l1.cases import L1Cases
from taofw import InputError
from taofw.plugin import Box, Datum, Linearization, Minimization, OptionReader, Point, Vector


class L1(Minimization):
    """A smooth function plus a weighted 1-norm, with or without bounds."""

    name = "l1"
    title = "a problem with an l1 penalty"
    fields: ClassVar = Minimization.fields | {"penalty": "vector"}
    defined_by = ("penalty",)
    cases = L1Cases
    scalable = True

    def load(self, application: Any, options: OptionReader) -> None:
        super().load(application, options)
        given = application.penalty
        given = np.full(self.space.local_size, given) if np.isscalar(given) else given
        with self.space.together():
            self._penalty = self.backend.entries(given, "penalty").copy()
            if not np.all((self._penalty >= 0) & np.isfinite(self._penalty)):
                raise InputError("penalty must be finite and not negative")

    @property
    def penalty(self) -> Vector:
        """In the units that the core has chosen for the variables."""
        return self._penalty if self.unit is None else self._penalty * self.unit

    def added_term(self, x: Vector) -> float:
        return self.space.dot(self.penalty, np.abs(x))

    def slope(self, point: Point) -> Vector:
        """The subgradient of least norm."""
        x, g, penalty = point.x, point.gradient, self.penalty
        return np.where(x == 0, g - np.clip(g, -penalty, penalty), g + penalty * np.sign(x))

    def face(self, point: Point) -> Box:
        """The orthant of x. A zero is free to leave only in the direction of descent."""
        side, box = np.where(point.x == 0, -self.slope(point), point.x), self.box
        lower = np.where((side >= 0) & (self.penalty > 0), np.maximum(box.lower, 0), box.lower)
        upper = np.where((side <= 0) & (self.penalty > 0), np.minimum(box.upper, 0), box.upper)
        return Box(self.space, lower, upper)

    def linearize(self, point: Point) -> Linearization:
        """For sensitivities. A zero is held by a bound of the orthant that f pulls it towards."""
        x, box, smooth = point.x, self.box, super().linearize(point)
        pulled = np.where(point.gradient <= 0, box.upper > 0, box.lower >= 0)
        sign = np.where(x == 0, np.where(pulled, 1.0, -1.0), np.sign(x))
        has_kink = self.penalty > 0
        lower = np.where(has_kink & (sign > 0), np.maximum(box.lower, 0), box.lower)
        upper = np.where(has_kink & (sign < 0), np.minimum(box.upper, 0), box.upper)
        on_kink = has_kink & (x == 0) & ((box.lower == 0) | (box.upper == 0))
        factor = sign if self.unit is None else sign * self.unit
        return attrs.evolve(
            smooth,
            slope=point.gradient + sign * self.penalty,
            box=Box(self.space, lower, upper),
            data={**smooth.data, "penalty": Datum.entrywise(self.backend, "penalty", factor)},
            unknown=on_kink if smooth.unknown is None else on_kink | smooth.unknown,
        )
