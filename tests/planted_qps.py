"""Random convex QPs and LPs whose verdict is known by construction."""

import attrs
import numpy as np
from scipy.optimize import LinearConstraint

import taofw


@attrs.frozen(eq=False)
class Qp:
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    """A solution, if there is one."""

    def f(self, x):
        return x @ (self.P @ x / 2 + self.q)

    def violation(self, x):
        values = self.A @ x
        return np.abs(values - np.clip(values, self.low, self.high)).max()

    def solve(self, powers=0, seed=0, dtype=float, **arguments):
        """In random units of up to 10^powers. Returns the result, and its x in the old units."""
        rng = np.random.default_rng(seed)
        u, r, f = (10 ** rng.uniform(-powers, powers, k) for k in (self.q.size, self.low.size, 1))
        P, q, A, low, high = (
            v.astype(dtype)
            for v in (
                f * np.outer(u, u) * self.P,
                f * u * self.q,
                np.outer(r, u) * self.A,
                r * self.low,
                r * self.high,
            )
        )
        constraint = LinearConstraint(A, low, high)
        bounds = {"lower": self.lower / u, "upper": self.upper / u}
        result = taofw.solve_qp(P, q, constraints=constraint, **bounds, **arguments)
        return result, result.x * u


def limits(rng, values):
    """Lower and upper limits of every kind that `values` meet, and multipliers that fit them."""
    kind, size = rng.integers(0, 7, values.size), rng.uniform(0.1, 2, values.size)
    # Equal, active below, active above, weakly active, a slack range, slack below, none.
    below = np.array([0, 0, np.inf, 0, 1, 1, np.inf])[kind]
    above = np.array([0, np.inf, 0, 2, 1, np.inf, np.inf])[kind]
    signs = np.array([1, -1, 1, 0, 0, 0, 0])[kind]
    return values - below * size, values + above * size, signs * rng.uniform(0.1, 2, values.size)


def solvable(seed, size=12):
    """Degenerate, with dependent rows; every third is a linear program."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, size, 2)
    factor = rng.normal(size=(rng.integers(1, 2 * n) * (seed % 3 > 0), n))
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < max(0.1, 4 / n))
    A[-1] = A[0] + 2 * A[1]
    x, P = rng.normal(size=n) * (rng.random(n) < 0.7), factor.T @ factor
    (low, high, y), (lower, upper, z) = limits(rng, A @ x), limits(rng, x)
    return Qp(P, -(P @ x + A.T @ y + z), A, low, high, lower, upper, x)


def infeasible(seed, size=12, by=0.1):
    """A last row asks for more of a combination of the others than their limits allow."""
    qp, rng = solvable(seed, size), np.random.default_rng(seed + 1)
    A = np.vstack((qp.A, rng.normal(size=qp.q.size)))
    low, high = np.append(qp.low, -np.inf), np.append(qp.high, A[-1] @ qp.x)
    weights = rng.uniform(0.5, 2, len(A)) * (high == A @ qp.x)
    weights[-1] = 1.0
    row = weights @ A
    low, high = np.append(low, row @ qp.x + by), np.append(high, np.inf)
    return attrs.evolve(qp, A=np.vstack((A, row)), low=low, high=high)


def unbounded(seed, size=12):
    """With a ray along which f falls and that no limit blocks."""
    qp, rng = solvable(seed, size), np.random.default_rng(seed + 1)
    n = qp.q.size
    ray = rng.normal(size=n) * ((rng.random(n) < 0.5) | (np.arange(n) < 2))
    ray /= np.linalg.norm(ray)
    across = np.eye(n) - np.outer(ray, ray)
    is_range = np.isfinite(qp.low) & np.isfinite(qp.high)
    A = np.where(is_range[:, None], qp.A @ across, qp.A)
    moved, rates = (A - qp.A) @ qp.x, np.where(is_range, 0, A @ ray)
    low, high = (
        np.where(rates < 0, -np.inf, qp.low + moved),
        np.where(rates > 0, np.inf, qp.high + moved),
    )
    lower, upper = np.where(ray < 0, -np.inf, qp.lower), np.where(ray > 0, np.inf, qp.upper)
    P = across @ qp.P @ across
    return Qp((P + P.T) / 2, across @ qp.q - 0.3 * ray, A, low, high, lower, upper, qp.x)
