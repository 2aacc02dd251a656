"""The passes in NumPy. S and Y hold steps and gradient changes as rows; B is a diagonal matrix."""

import numpy as np

from taofw._linalg.space import EPSILON, Mask, Vector

Bounds = tuple[Vector, Vector]

# NumPy takes as long to convert a Python number as to compare ten entries with it.
_ZERO = np.array(0.0)


def curvatures(s: Vector, y: Vector, B: Vector) -> tuple[float, float]:
    """sᵀy and sᵀBs."""
    return s.dot(y), (B * s).dot(s)


def update_diagonal(
    B: Vector, s: Vector, y: Vector, keep: float, loss: float, gain: float, shift: float
) -> None:
    """B becomes B (keep - loss B s²) + gain (y - shift B s)², and stays positive."""
    work = B * s
    share = work * s
    share *= -loss
    share += keep
    B *= np.maximum(share, keep * EPSILON, out=share)
    if shift:
        work *= shift
        y = np.subtract(y, work, work)
    np.multiply(y, gain, share)
    share *= y
    B += share


def two_products(S: Vector, u: Vector, v: Vector, Su: Vector, Sv: Vector) -> None:
    """Write S u and S v."""
    S.dot(u, Su)
    S.dot(v, Sv)


def first_loop(
    Y: Vector, alpha: Vector, v: Vector, B: Vector, r: Vector, Yr: Vector, squares: Vector
) -> None:
    """Write r = B⁻¹(v - Yᵀalpha), Y r, and yᵀB⁻¹y for each row y. `r` may be `v`."""
    np.subtract(v, alpha.dot(Y), r)
    H = np.reciprocal(B)
    r *= H
    Y.dot(r, Yr)
    if Y.size < 4096:  # 32 kB: the temporary stays in the first cache.
        (Y * Y).dot(H, squares)
    else:  # Slower to call, but with no temporary as large as Y.
        np.einsum("ji,ji,i->j", Y, Y, H, out=squares)


def second_loop(S: Vector, beta: Vector, sigma: float, r: Vector) -> None:
    """r becomes sigma (r + Sᵀbeta)."""
    r += beta.dot(S)
    r *= sigma


def find_free(x: Vector, g: Vector, low: Vector, high: Vector, free: Mask) -> float:
    """Mark the variables where -g does not point out of the box, and return their gᵀg."""
    np.logical_and((x > low) | (g < _ZERO), (x < high) | (g > _ZERO), free)
    return float(g.dot(g * free))


def keep_free(v: Vector, free: Mask, out: Vector) -> None:
    """Write `v` with zeros where it is not `free`. `out` may be `v`."""
    np.multiply(v, free, out)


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
    """Write s = x - x0 and y = g - g0, without the entries of y where x has stayed at a bound.

    Return their `curvatures`, the second only if there is a B, and what sᵀy lost in being stored.
    That is nothing here, since only `fused` takes s and y in single precision.
    """
    np.subtract(x, x0, s)
    np.subtract(g, g0, y)
    if box is not None and np.count_nonzero(s) < s.size:
        y *= (s != _ZERO) | ((x > box[0]) & (x < box[1]))
    return s.dot(y), 0.0 if B is None else (B * s).dot(s), 0.0


def advance(x: Vector, step: float, d: Vector, out: Vector) -> float:
    """Write x + step d, and return dᵀ(out - x)."""
    np.add(x, d if step == 1.0 else step * d, out)
    return float(d.dot(out - x))


def advance_within(
    x: Vector, g: Vector, step: float, d: Vector, low: Vector, high: Vector, out: Vector
) -> tuple[float, float]:
    """Write the projection of x + step d, and return dᵀ(out - x) and gᵀ(out - x)."""
    np.add(x, d if step == 1.0 else step * d, out)
    move = np.minimum(np.maximum(out, low, out=out), high, out=out) - x
    return d.dot(move), g.dot(move)


def path_slope(x: Vector, g: Vector, d: Vector, low: Vector, high: Vector) -> tuple[float, float]:
    """gᵀd and dᵀd over the variables that can follow `d` from `x`."""
    moving = d * np.where(d > _ZERO, x < high, x > low)
    return g.dot(moving), d.dot(moving)
