"""The CUTEst problems of cutest-problems.txt, as optiprofiler ships them (S2MPJ), and the judge."""

import zlib
from pathlib import Path

import attrs
import numpy as np

TOLERANCE = 1e-6


def all_names() -> list[str]:
    lines = Path(__file__).with_name("cutest-problems.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


@attrs.define
class Case:
    """One problem from one start. Its own arithmetic never warns, so any warning is a solver's."""

    source: object
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    f0: float = np.nan
    target: float = np.nan

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def fun(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return self.source.fun(x)

    def grad(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.source.grad(x)

    def hess(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.source.hess(x)

    def contains(self, x: np.ndarray) -> bool:
        return bool(np.all(self.lower <= x) and np.all(x <= self.upper))

    def residual(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """‖x - clip(x - g)‖∞, written so that a large x hides no small g."""
        with np.errstate(all="ignore"):
            return float(np.abs(np.clip(gradient, x - self.upper, x - self.lower)).max())

    def is_solved_at(self, x: np.ndarray, fun: float, gradient: np.ndarray) -> bool:
        return self.contains(x) and fun <= self.f0 and self.residual(x, gradient) <= self.target


def load(name: str, seed: int = 0) -> Case:
    """The problem from its standard start, or for a `seed` from one moved by up to a tenth."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name)
    x0 = np.array(source.x0, dtype=float)
    if seed:
        noise = np.random.default_rng([seed, zlib.crc32(name.encode())]).uniform(-1, 1, x0.size)
        x0 += 0.1 * noise * np.where(x0 == 0, 1.0, np.abs(x0))
    case = Case(source, np.clip(x0, source.xl, source.xu), source.xl, source.xu)
    case.f0 = case.fun(case.x0)
    case.target = TOLERANCE * max(1.0, case.residual(case.x0, case.grad(case.x0)))
    return case
