"""Random quadratic programs with a planted solution, and a judge that shares no code with taofw."""

import attrs
import numpy as np


@attrs.frozen(eq=False)
class Planted:
    """`x` minimizes ½ xᵀAx + cᵀx in the box, and `gradient` is A x + c."""

    A: np.ndarray
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    start: np.ndarray

    def value(self, x):
        return 0.5 * x @ self.A @ x + self.c @ x


def planted(seed, size=20, condition=1e3, degenerate=False, rank=None):
    """Variables of every kind: free, fixed, and with one or two bounds that hold or do not."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    spectrum = np.geomspace(1, 1 / condition, size)
    spectrum[size if rank is None else rank :] = 0
    A = (basis * spectrum) @ basis.T
    A = (A + A.T) / 2
    x = random.normal(size=size)
    below, above = np.where(
        random.random((2, size)) < 0.3, np.inf, random.uniform(0.1, 2, (2, size))
    )
    place = random.choice(["inside", "lower", "upper", "fixed"], size, p=[0.4, 0.25, 0.25, 0.1])
    lower = np.where(np.isin(place, ["lower", "fixed"]), x, x - below)
    upper = np.where(np.isin(place, ["upper", "fixed"]), x, x + above)
    sign = np.select([place == "lower", place == "upper", place == "fixed"], [1, -1, np.sign(x)])
    gradient = sign * random.uniform(0.01, 1, size)
    if degenerate:
        gradient[random.random(size) < 0.5] = 0
    return Planted(A, gradient - A @ x, lower, upper, x, gradient, 3 * random.normal(size=size))


def optimality(x, gradient, lower, upper):
    """The largest entry of x - clip(x - gradient); inf for a point outside the box."""
    if np.any(x < lower) or np.any(x > upper):
        return np.inf
    return np.abs(x - np.clip(x - gradient, lower, upper)).max()


def fenced(function, lower, upper):
    """`function`, failing the test if it is ever called outside the box."""

    def checked(x, *rest):
        assert np.all(x >= lower) and np.all(x <= upper), "called outside the box"
        return function(x, *rest)

    return checked
