"""The functions of `plain`, compiled.

Those on several rows take five in one loop, which is the usual number and still fits in the
registers. The last row stands in for any that are missing.
"""

from typing import Any

import numba
import numpy as np

from taofw._linalg.kernels.compiled import summing_kernel
from taofw._linalg.kernels.plain import Bounds
from taofw._linalg.space import EPSILON, Mask, Vector

_GROUP = 5


@summing_kernel
def curvatures(s: Vector, y: Vector, B: Vector) -> tuple[float, float]:
    sy = sBs = 0.0
    for i in range(s.size):
        sy += s[i] * y[i]
        sBs += B[i] * s[i] * s[i]
    return sy, sBs


@summing_kernel
def update_diagonal(
    B: Vector, s: Vector, y: Vector, keep: float, loss: float, gain: float, shift: float
) -> None:
    for i in range(B.size):
        Bs = B[i] * s[i]
        rest = y[i] - shift * Bs
        B[i] = B[i] * max(keep - loss * Bs * s[i], keep * EPSILON) + gain * rest * rest


@summing_kernel
def two_products(S: Vector, u: Vector, v: Vector, Su: Vector, Sv: Vector) -> None:
    for first in range(0, len(S), _GROUP):
        rows = _rows(S, first)
        by_u = by_v = (0.0, 0.0, 0.0, 0.0, 0.0)
        for i in range(u.size):
            column = _column(rows, i)
            by_u, by_v = _add(by_u, column, u[i]), _add(by_v, column, v[i])
        _store(by_u, Su, first)
        _store(by_v, Sv, first)


@summing_kernel
def first_loop(
    Y: Vector, alpha: Vector, v: Vector, B: Vector, r: Vector, Yr: Vector, squares: Vector
) -> None:
    if len(Y) == 0:
        for i in range(r.size):
            r[i] = v[i] / B[i]
    elif len(Y) <= _GROUP and r.ctypes.data != v.ctypes.data:
        _first_loop_of_group(Y, alpha, v, B, r, Yr, squares)
    else:  # The compiler must see that the two are one, or it gives up vector instructions.
        if r.ctypes.data != v.ctypes.data:
            for i in range(r.size):
                r[i] = v[i]
        if len(Y) > _GROUP:
            second_loop(Y[_GROUP:], -alpha[_GROUP:], 1.0, r)
        _first_loop_of_group(Y, alpha, r, B, r, Yr, squares)
    for first in range(_GROUP, len(Y), _GROUP):
        rows = _rows(Y, first)
        products = sums = (0.0, 0.0, 0.0, 0.0, 0.0)
        for i in range(r.size):
            column = _column(rows, i)
            products, sums = _add(products, column, r[i]), _add_squares(sums, column, 1 / B[i])
        _store(products, Yr, first)
        _store(sums, squares, first)


@summing_kernel
def second_loop(S: Vector, beta: Vector, sigma: float, r: Vector) -> None:
    if len(S) == 0:
        for i in range(r.size):
            r[i] *= sigma
    for first in range(0, len(S), _GROUP):
        rows, factors = _rows(S, first), _factors(beta, first)
        scale = sigma if first + _GROUP >= len(S) else 1.0
        for i in range(r.size):
            r[i] = scale * (r[i] + _dot(factors, _column(rows, i)))


@summing_kernel
def find_free(x: Vector, g: Vector, low: Vector, high: Vector, free: Mask) -> float:
    square = 0.0
    for i in range(x.size):
        free[i] = can_descend = _can_descend(x[i], g[i], low[i], high[i])
        square += g[i] * g[i] * can_descend
    return square


@summing_kernel
def keep_free(v: Vector, free: Mask, out: Vector) -> None:
    if out.ctypes.data == v.ctypes.data:  # As in `first_loop`.
        for i in range(out.size):
            out[i] *= free[i]
    else:
        for i in range(out.size):
            out[i] = v[i] * free[i]


@summing_kernel
def new_pair(
    x: Vector,
    x0: Vector,
    g: Vector,
    g0: Vector,
    box: Bounds | None,
    B: Vector | None,
    s: Vector,
    y: Vector,
) -> tuple[float, float, float]:
    sy = sBs = lost = 0.0
    if box is not None:
        low, high = box
    for i in range(x.size):
        step, change = _rounded_step(x[i], -1.0, x0[i]), _rounded_step(g[i], -1.0, g0[i])
        if box is not None:
            change *= (step != 0) | ((x[i] > low[i]) & (x[i] < high[i]))
        s[i], y[i] = step, change
        kept = np.float64(s[i])
        product = kept * np.float64(y[i])
        sy += product
        lost += abs(step * change - product)
        if B is not None:
            sBs += B[i] * kept * kept
    return sy, sBs, lost


@summing_kernel
def advance(x: Vector, step: float, d: Vector, out: Vector) -> float:
    distance = 0.0
    for i in range(x.size):
        out[i] = _rounded_step(x[i], step, d[i])
        distance += d[i] * _rounded_step(out[i], -1.0, x[i])
    return distance


@summing_kernel
def advance_within(
    x: Vector, g: Vector, step: float, d: Vector, low: Vector, high: Vector, out: Vector
) -> tuple[float, float]:
    distance = predicted = 0.0
    for i in range(x.size):
        out[i] = min(max(_rounded_step(x[i], step, d[i]), low[i]), high[i])
        move = _rounded_step(out[i], -1.0, x[i])
        distance += d[i] * move
        predicted += g[i] * move
    return distance, predicted


@summing_kernel
def path_slope(x: Vector, g: Vector, d: Vector, low: Vector, high: Vector) -> tuple[float, float]:
    slope = speed = 0.0
    for i in range(x.size):
        moving = d[i] * _can_descend(x[i], -d[i], low[i], high[i])
        slope += g[i] * moving
        speed += d[i] * moving
    return slope, speed


@numba.njit(fastmath=False)  # type: ignore[untyped-decorator]
def _rounded_step(x: float, step: float, d: float) -> float:
    """Exempt from reordering, which would cancel x in (x + step d) - x."""
    return x + step * d


@summing_kernel
def _can_descend(x: float, g: float, low: float, high: float) -> bool:
    return ((x > low) | (g < 0)) & ((x < high) | (g > 0))


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _first_loop_of_group(
    Y: Vector, alpha: Vector, v: Vector, B: Vector, r: Vector, Yr: Vector, squares: Vector
) -> None:
    rows, factors = _rows(Y, 0), _factors(alpha, 0)
    products = sums = (0.0, 0.0, 0.0, 0.0, 0.0)
    for i in range(r.size):
        column, H = _column(rows, i), 1 / B[i]
        r[i] = entry = H * (v[i] - _dot(factors, column))
        products, sums = _add(products, column, entry), _add_squares(sums, column, H)
    _store(products, Yr, 0)
    _store(sums, squares, 0)


@summing_kernel
def _rows(M: Vector, j: int) -> Any:
    k = len(M) - 1
    return M[j], M[min(j + 1, k)], M[min(j + 2, k)], M[min(j + 3, k)], M[min(j + 4, k)]


@summing_kernel
def _factors(values: Vector, first: int) -> Any:
    padded = np.zeros(_GROUP)
    for j in range(min(_GROUP, values.size - first)):
        padded[j] = values[first + j]
    return padded[0], padded[1], padded[2], padded[3], padded[4]


@summing_kernel
def _store(sums: Any, out: Vector, first: int) -> None:
    for j in range(min(_GROUP, out.size - first)):
        out[first + j] = sums[j]


@summing_kernel
def _column(rows: Any, i: int) -> Any:
    a, b, c, d, e = rows
    return np.float64(a[i]), np.float64(b[i]), np.float64(c[i]), np.float64(d[i]), np.float64(e[i])


@summing_kernel
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]


@summing_kernel
def _add(s: Any, c: Any, w: float) -> Any:
    return s[0] + w * c[0], s[1] + w * c[1], s[2] + w * c[2], s[3] + w * c[3], s[4] + w * c[4]


@summing_kernel
def _add_squares(sums: Any, c: Any, w: float) -> Any:
    return _add(sums, (c[0] * c[0], c[1] * c[1], c[2] * c[2], c[3] * c[3], c[4] * c[4]), w)
