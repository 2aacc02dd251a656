"""CUTEst problems with general constraints, as optiprofiler ships them (S2MPJ), and the judge."""

import zlib
from pathlib import Path

import attrs
import numpy as np
import scipy.optimize

FEASIBLE, ACTIVE, STATIONARY = 1e-6, 1e-4, 1e-5


def read_names(path: Path) -> list[str]:
    return [line for line in path.read_text().splitlines() if line and not line.startswith("#")]


@attrs.define
class Case:
    """One problem from one start, for variables x / `unit`, with its calls counted.

    Its constraints are one function with the rows lb <= c(x) <= 0, the linear ones first.
    """

    source: object
    x0: np.ndarray
    unit: np.ndarray
    f_unit: float
    row_unit: np.ndarray
    calls: int = 0
    constraint_calls: int = 0

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.source.xl * self.unit, self.source.xu * self.unit

    @property
    def lb(self) -> np.ndarray:
        s = self.source
        counts = s.m_linear_ub, s.m_linear_eq, s.m_nonlinear_ub, s.m_nonlinear_eq
        return np.repeat([-np.inf, 0.0, -np.inf, 0.0], counts)

    def fun(self, x: np.ndarray) -> float:
        self.calls += 1
        return self.f_unit * self.source.fun(x / self.unit)

    def grad(self, x: np.ndarray) -> np.ndarray:
        return self.f_unit * self.source.grad(x / self.unit) / self.unit

    def hess(self, x: np.ndarray) -> np.ndarray:
        return self.f_unit * self.source.hess(x / self.unit) / np.outer(self.unit, self.unit)

    def values(self, x: np.ndarray) -> np.ndarray:
        self.constraint_calls += 1
        return self.row_unit * self._values(x / self.unit)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.row_unit[:, None] * self._jacobian(x / self.unit) / self.unit

    def curvature(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Σ yᵢ ∇²cᵢ(x)."""
        s, x, total = self.source, x / self.unit, np.zeros((x.size, x.size))
        weights = (y * self.row_unit)[s.m_linear_ub + s.m_linear_eq :]
        hessians = [
            *(s.hcub(x) if s.m_nonlinear_ub else ()),
            *(s.hceq(x) if s.m_nonlinear_eq else ()),
        ]
        for weight, hessian in zip(weights, hessians, strict=True):
            total += weight * hessian
        return total / np.outer(self.unit, self.unit)

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """The violation, and the least gradient of a Lagrangian, in the problem's own units."""
        s, x = self.source, x / self.unit
        values, jacobian, gradient = self._values(x), self._jacobian(x), s.grad(x)
        excess = np.concatenate((values, self.lb - values, x - s.xu, s.xl - x))
        if not all(np.isfinite(part).all() for part in (x, values, jacobian, gradient)):
            return np.inf, np.inf
        normals = np.vstack((jacobian, -jacobian, np.eye(x.size), -np.eye(x.size)))
        normals = normals[excess >= -ACTIVE]
        if len(normals):
            multipliers = scipy.optimize.nnls(normals.T, -gradient, maxiter=10_000)[0]
            left = gradient + multipliers @ normals
        else:
            left = gradient
        return max(excess.max(), 0.0), np.abs(left).max() / max(1.0, np.abs(gradient).max())

    def _values(self, x: np.ndarray) -> np.ndarray:
        s = self.source
        parts = [s.aub @ x - s.bub, s.aeq @ x - s.beq]
        parts += [
            part(x) for part, m in ((s.cub, s.m_nonlinear_ub), (s.ceq, s.m_nonlinear_eq)) if m
        ]
        return np.concatenate(parts)

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        s = self.source
        parts = [
            part(x) for part, m in ((s.jcub, s.m_nonlinear_ub), (s.jceq, s.m_nonlinear_eq)) if m
        ]
        return np.vstack([s.aub, s.aeq, *parts])


def load(name: str) -> object:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    return s2mpj_load(name)


def pose(source: object, seed: int = 0, digits: float = 0.0) -> Case:
    """For a `seed`, the start is moved by up to a tenth. Units are up to 10^±`digits`."""
    random = np.random.default_rng([seed, zlib.crc32(source.name.encode())])
    x0 = np.array(source.x0, dtype=float)
    if seed:
        x0 += 0.1 * random.uniform(-1, 1, x0.size) * np.where(x0 == 0, 1.0, np.abs(x0))
    rows = source.m_linear_ub + source.m_linear_eq + source.m_nonlinear_ub + source.m_nonlinear_eq
    unit, f_unit, row_unit = (
        10 ** random.uniform(-digits, digits, k) for k in (x0.size, None, rows)
    )
    return Case(source, np.clip(x0, source.xl, source.xu) * unit, unit, f_unit, row_unit)
