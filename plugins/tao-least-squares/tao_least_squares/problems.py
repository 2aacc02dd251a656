"""Built-in fits to seeded synthetic data, with exact Jacobians."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from taofw import Application, InputError
from taofw.plugin import Vector

_PEAKS = np.array([[5.0, 3.0, 0.6], [3.0, 4.5, 0.9], [2.0, 7.5, 0.4]])  # Height, centre, width.
_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2))  # With bearings, ten residuals a station.


@attrs.define(eq=False, kw_only=True)
class CurveFit(Application):
    """A fit whose residuals are model(t) - y."""

    measurements: tuple[Vector, Vector] | None = None
    """(t, y), for the picture."""


def spectrum(size: int = 200, noise: float = 0.1, seed: int = 0) -> Application:
    """Three overlapping Gaussian peaks on a level background, fitted to `size` noisy points."""
    _require(size, noise, least=11)
    t = np.linspace(0.0, 10.0, size)

    def peaks(x: Vector) -> tuple[Vector, Vector]:
        offsets = (t[:, None] - x[1:9:3]) / x[2:9:3]
        return np.exp(-0.5 * offsets**2), offsets

    def model(x: Vector) -> Vector:
        return np.asarray(peaks(x)[0] @ x[:9:3] + x[9])

    def jacobian(x: Vector, _: object) -> Vector:
        (shapes, offsets), columns = peaks(x), np.ones((size, 10))
        columns[:, :9:3] = shapes
        columns[:, 1:9:3] = shapes * offsets * x[:9:3] / x[2:9:3]
        columns[:, 2:9:3] = columns[:, 1:9:3] * offsets
        return columns

    y = model(np.append(_PEAKS, 0.5)) + np.random.default_rng(seed).normal(0, noise, size)
    return CurveFit(
        np.array([4.0, 2.5, 1.0, 4.0, 5.0, 1.0, 1.0, 7.0, 1.0, 0.0]),
        residual=lambda x, _: model(x) - y,
        jacobian=jacobian,
        lower=np.append(np.tile([0.0, 0.0, 0.01], 3), -math.inf),
        measurements=(t, y),
    )


def survey(size: int = 30, noise: float = 0.001, seed: int = 0) -> Application:
    """The positions of size² survey stations, from distances and bearings between neighbours."""
    _require(size, noise, least=2)
    random, index = np.random.default_rng(seed), np.arange(size * size)
    rows, columns = np.divmod(index, size)
    truth = rows + 1j * columns + random.uniform(-0.2, 0.2, (index.size, 2)) @ [1, 1j]
    pairs = []
    for down, across in _NEIGHBOURS:
        inside = (rows + down < size) & (columns + across < size) & (columns + across >= 0)
        pairs.append((index[inside], index[inside] + down * size + across))
    first, second = np.concatenate(pairs, axis=1)
    # A sight line's logarithm holds its length and its bearing.
    errors = random.normal(0, noise, (first.size, 2)) @ [1, 1j]
    measured = (truth[second] - truth[first]) * np.exp(errors)
    ends = np.column_stack((2 * first, 2 * first + 1, 2 * second, 2 * second + 1))
    entries = np.append(np.repeat(ends, 2, axis=0), (0, 1))
    starts = np.append(np.arange(0, 8 * first.size + 1, 4), 8 * first.size + np.array([1, 2]))

    def residual(x: Vector, _: object) -> Vector:
        z = x[::2] + 1j * x[1::2]
        misfits = np.log((z[second] - z[first]) / measured)
        return np.append(misfits, z[0] - truth[0]).view(np.float64)  # One station is known.

    def jacobian(x: Vector, _: object) -> Any:
        z = x[::2] + 1j * x[1::2]
        slope = 1 / (z[second] - z[first])
        a, b = slope.real, slope.imag
        values = np.append(np.column_stack((-a, b, a, -b, -b, -a, b, a)), (1.0, 1.0))
        return scipy.sparse.csr_array((values, entries, starts), shape=(starts.size - 1, x.size))

    x0 = np.column_stack((rows, columns)).astype(np.float64).ravel()
    return Application(x0, residual=residual, jacobian=jacobian)


def _require(size: int, noise: float, *, least: int) -> None:
    if size < least:
        raise InputError(f"size must be at least {least}, not {size}")
    if not 0 <= noise < math.inf:
        raise InputError(f"noise must be finite and not negative, not {noise}")
