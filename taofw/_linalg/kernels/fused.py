"""The functions of `plain`, compiled. Those on several rows take a cached block at a time."""

import numba

from taofw._linalg.kernels.compiled import summing_kernel
from taofw._linalg.space import EPSILON, Vector

_BLOCK = 128  # 1 kB of each row, so that a block of all the pairs stays in the first cache.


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
    Su[:] = Sv[:] = 0.0
    for first in range(0, u.size, _BLOCK):
        us, vs = u[first : first + _BLOCK], v[first : first + _BLOCK]
        for j in range(len(S)):
            row, su, sv = S[j][first : first + _BLOCK], 0.0, 0.0
            for i in range(row.size):
                su += row[i] * us[i]
                sv += row[i] * vs[i]
            Su[j] += su
            Sv[j] += sv


@summing_kernel
def first_loop(
    Y: Vector, alpha: Vector, v: Vector, B: Vector, r: Vector, Yr: Vector, squares: Vector
) -> None:
    Yr[:] = squares[:] = 0.0
    q, H = v[:_BLOCK].copy(), v[:_BLOCK].copy()
    for first in range(0, v.size, _BLOCK):
        last = first + _BLOCK
        vs, Bs, rs = v[first:last], B[first:last], r[first:last]
        for i in range(vs.size):
            q[i], H[i] = vs[i], 1 / Bs[i]
        for j in range(len(Y)):
            _add_multiple(q, -alpha[j], Y[j][first:last])
        for i in range(rs.size):
            rs[i] = q[i] * H[i]
        for j in range(len(Y)):
            row, product, square = Y[j][first:last], 0.0, 0.0
            for i in range(row.size):
                product += row[i] * rs[i]
                square += row[i] * H[i] * row[i]
            Yr[j] += product
            squares[j] += square


@summing_kernel
def second_loop(S: Vector, beta: Vector, sigma: float, r: Vector) -> None:
    for first in range(0, r.size, _BLOCK):
        rs = r[first : first + _BLOCK]
        for i in range(rs.size):
            rs[i] *= sigma
        for j in range(len(S)):
            _add_multiple(rs, beta[j], S[j][first : first + _BLOCK])


@summing_kernel
def zero_binding(v: Vector, x: Vector, g: Vector, low: Vector, high: Vector, out: Vector) -> None:
    for i in range(v.size):
        out[i] = v[i] * _can_descend(x[i], g[i], low[i], high[i])


@summing_kernel
def free_square(x: Vector, g: Vector, low: Vector, high: Vector) -> float:
    square = 0.0
    for i in range(x.size):
        square += g[i] * g[i] * _can_descend(x[i], g[i], low[i], high[i])
    return square


@summing_kernel
def free_pair(
    x: Vector, x0: Vector, g: Vector, g0: Vector, low: Vector, high: Vector, s: Vector, y: Vector
) -> None:
    for i in range(x.size):
        s[i] = x[i] - x0[i]
        y[i] = (g[i] - g0[i]) * ((x[i] != x0[i]) | ((x[i] > low[i]) & (x[i] < high[i])))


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


@summing_kernel
def _add_multiple(target: Vector, factor: float, row: Vector) -> None:
    for i in range(row.size):
        target[i] += factor * row[i]
