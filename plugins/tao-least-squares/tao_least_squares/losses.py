"""The loss ρ of the cost ½ Σ s² ρ((rᵢ/s)²), where s is `f_scale`."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from taofw import InputError
from taofw.plugin import Vector

Derivatives = tuple[Vector, Vector, Vector]


def _soft_l1(z: Vector) -> Derivatives:
    root = np.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, -0.5 / root**3


def _huber(z: Vector) -> Derivatives:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / root**3, 0.0)


def _cauchy(z: Vector) -> Derivatives:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Vector) -> Derivatives:
    return np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


_ROBUST = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Terms(NamedTuple):
    """For each residual r: its cost, that cost's derivative over r, and its second derivative."""

    cost: Vector
    weight: Vector
    curvature: Vector


class Loss:
    """One of SciPy's by name, or a function of z that returns ρ, ρ' and ρ'' as rows."""

    def __init__(self, loss: Any, f_scale: Any) -> None:
        scale = 1.0 if f_scale is None else f_scale
        if not (isinstance(scale, numbers.Real) and 0 < float(scale) < math.inf):
            raise InputError(f"f_scale must be a positive number, not {f_scale!r:.60}")
        self._scale = float(scale)
        self._rho: Callable[[Vector], Any] | None = loss if callable(loss) else None
        if isinstance(loss, str) and loss in _ROBUST:
            self._rho = _ROBUST[loss]
        elif not (loss is None or callable(loss) or (isinstance(loss, str) and loss == "linear")):
            names = ", ".join(("linear", *_ROBUST))
            raise InputError(f"loss must be a function or one of {names}, not {loss!r:.60}")
        self.is_linear = self._rho is None
        self.signature = float(self.terms(np.array([2 * self._scale])).cost[0]) * (
            not self.is_linear
        )
        """The cost of an outlier, which tells the robust losses and their scales apart."""

    def terms(self, residual: Vector) -> Terms:
        if self._rho is None:
            ones = np.ones_like(residual)
            return Terms(0.5 * residual * residual, ones, ones)
        z = (residual / self._scale) ** 2
        rho = np.asarray(self._rho(z.copy()), dtype=np.float64)
        if rho.shape != (3, z.size):
            raise InputError(
                f"loss returned shape {rho.shape}, but must return ρ, ρ' and ρ'' as (3, {z.size})"
            )
        return Terms(0.5 * self._scale**2 * rho[0], rho[1], rho[1] + 2 * z * rho[2])

    def fall(self, before: Vector, after: Vector) -> Vector:
        """How much each residual's cost falls; summing these loses less than subtracting sums."""
        if self.is_linear:
            return 0.5 * (before - after) * (before + after)
        return self.terms(before).cost - self.terms(after).cost
