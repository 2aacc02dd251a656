"""Complementarity problems with a planted solution, and a check that owes nothing to Φ."""

import numpy as np

METHODS = ("tao_ssils", "tao_ssfls")


class Planted:
    """A strongly monotone, nonsymmetric, nonlinear MCP with all five kinds of bound.

    Of the variables on a bound, about a third are degenerate: their F is zero too.
    """

    def __init__(self, seed, size=20):
        random = np.random.default_rng(seed)
        factor, skew = random.normal(size=(2, size, size)) / np.sqrt(size)
        self.matrix = factor @ factor.T + 0.1 * np.eye(size) + skew - skew.T
        self.answer = random.normal(size=size)
        kind = random.permutation(np.arange(size) % 5)
        gaps = random.uniform(0.1, 2, (2, size))
        side = random.integers(-1, 2, size)
        has_lower, has_upper, fixed = np.isin(kind, (1, 3, 4)), kind >= 2, kind == 4
        low, high = has_lower & ((side < 0) | fixed), has_upper & ((side > 0) | fixed)
        self.lower = np.where(has_lower, self.answer - gaps[0] * ~low, -np.inf)
        self.upper = np.where(has_upper, self.answer + gaps[1] * ~high, np.inf)
        force = random.uniform(0.1, 2, size) * (random.uniform(size=size) > 1 / 3)
        self.at_answer = np.where(fixed, random.normal(size=size), force * (1.0 * low - high))
        self.x0 = 3 * random.normal(size=size)
        self.bounds = {"lower": self.lower, "upper": self.upper}

    def F(self, x):
        error = x - self.answer
        return self.at_answer + self.matrix @ error + 0.3 * error**3

    def jacobian(self, x):
        return self.matrix + np.diag(0.9 * (x - self.answer) ** 2)


def natural_residual(x, F, lower=-np.inf, upper=np.inf):
    return np.abs(x - np.clip(x - F, lower, upper)).max()
