"""NIST's 27 Statistical Reference Datasets for nonlinear regression, each from its two starts.

The files are published at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. `fits(folder)`
reads them; a `Fit` has `x0`, `residual`, `jacobian`, `in_units(seed)` and `verdict(x, success)`.
"""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from numpy import arctan, cos, exp, pi, sin

_RIGHT_DIGITS, _FALSE_DIGITS = 6, 2
_STILL_LOWER = 0.99  # A local solve that gains 1% shows that the point was no minimum.
_IMAGINARY = 1e-100  # A complex step has no cancellation, so it may be as short as this.


def _wave(x: Any, period: Any, a: Any, b: Any) -> Any:
    return a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period)


def _peak(x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * exp(-(((x - centre) / width) ** 2))


def _rational(b: Any, x: Any) -> Any:
    terms = (len(b) + 1) // 2
    return np.polyval(b[:terms][::-1], x) / (1 + x * np.polyval(b[terms:][::-1], x))


# By the start of a data set's name.
_MODELS: dict[str, Callable[[Any, Any], Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave(x, 12, *b[1:3]) + _wave(x, *b[3:6]) + _wave(x, *b[6:9]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: b[0] * exp(-b[1] * x) + _peak(x, *b[2:5]) + _peak(x, *b[5:8]),
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x),
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


@dataclasses.dataclass(frozen=True)
class Fit:
    """One data set from one start. `x0`, `certified` and `deviations` are in the fit's units."""

    name: str
    x0: Any
    certified: Any
    deviations: Any
    sum_of_squares: float
    model: Callable[[Any, Any], Any]
    predictors: Any
    response: Any
    units: Any = 1.0
    residual_unit: float = 1.0

    def residual(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            values = self.model(x / self.units, self.predictors)
            return self.residual_unit * (values - self.response)

    def jacobian(self, x: Any) -> Any:
        """Exact, by complex steps."""
        moved = x / self.units + 1j * _IMAGINARY * np.eye(len(x))
        with np.errstate(all="ignore"):
            columns = np.column_stack([self.model(b, self.predictors).imag for b in moved])
            return columns / _IMAGINARY * self.residual_unit / self.units

    def in_units(self, seed: int = 0) -> "Fit":
        """With each parameter, and the residual, times a power of ten from 1e-9 to 1e9."""
        random = np.random.default_rng([seed, *self.name.encode()])
        factor, *others = 10.0 ** random.integers(-9, 10, len(self.x0) + 1)
        names = ("x0", "certified", "deviations", "units")
        return dataclasses.replace(
            self,
            sum_of_squares=self.sum_of_squares * factor**2,
            residual_unit=self.residual_unit * factor,
            **{name: getattr(self, name) * np.array(others) for name in names},
        )

    def verdict(self, x: Any, success: bool) -> str:
        """One of "right", "false" (a false success) and "other"."""
        if success and digits(x, self.certified) >= _RIGHT_DIGITS:
            return "right"
        is_false = success and digits(x, self.certified) < _FALSE_DIGITS and self._can_improve(x)
        return "false" if is_false else "other"

    def _can_improve(self, x: Any) -> bool:
        plain = dataclasses.replace(self, units=1.0, residual_unit=1.0)
        start, tight = x / self.units, dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        with np.errstate(all="ignore"):
            try:
                careful = scipy.optimize.least_squares(
                    plain.residual, start, plain.jacobian, x_scale="jac", max_nfev=2000, **tight
                )
            except ValueError:  # The claimed point has no finite residual or Jacobian.
                return True
        return bool(2 * careful.cost < _STILL_LOWER * np.sum(plain.residual(start) ** 2))


def digits(found: Any, certified: Any) -> float:
    """The fewest correct digits of any entry."""
    error = np.max(np.abs(found / certified - 1))
    return float(-np.log10(max(error, 1e-16))) if np.isfinite(error) else -np.inf


def fits(folder: Path | str) -> list[Fit]:
    """All 54, named as in "MGH10/1"."""
    paths = sorted(Path(folder).glob("*.dat"))
    if not paths:
        raise SystemExit(f"{folder} holds none of NIST's .dat files")
    return [fit for path in paths for fit in _read(path)]


def _read(path: Path) -> list[Fit]:
    text = path.read_text()
    [model] = [model for name, model in _MODELS.items() if path.stem.startswith(name)]
    table = np.array([row.split() for row in re.findall(r"(?m)^\s*b\d+ *=(.*)$", text)], float).T
    [squares] = re.findall(r"Residual Sum of Squares: *(\S+)", text)
    response, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    response = np.log(response) if path.stem == "Nelson" else response
    known = table[2], table[3], float(squares), model, np.squeeze(predictors), response
    return [Fit(f"{path.stem}/{start + 1}", table[start], *known) for start in range(2)]
