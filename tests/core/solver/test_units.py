"""The verdict and the answer are the same in any units, for every method of the core's classes."""

import numpy as np
import pytest
import scipy.sparse

import taofw

UNCONSTRAINED = ["lmvm", "cg", "nls", "ntr", "nm"]
BOUNDED = ["blmvm", "tron", "kt"]
QUADRATIC = ["gpcg", "bqpip", "multilevel"]
COMPLEMENTARITY = ["ssils", "ssfls"]
CHANGES = ["f", "variables", "all variables", "shift", "offset", "float32", "everything"]


class Disguised:
    """A convex problem in z with a planted solution, posed in x = unit (z + shift)."""

    def __init__(self, method, change, seed, size, from_zero=False):
        self.random = random = np.random.default_rng([seed, CHANGES.index(change)])
        self.is_mcp, self.quartic = method in COMPLEMENTARITY, 0.3 * (method not in QUADRATIC)
        neighbours = np.diag(random.uniform(-0.9, 0.9, size - 1), 1)
        self.matrix = 2 * np.eye(size) + neighbours + neighbours.T * (0.2 if self.is_mcp else 1)
        self.solution, self.start = random.uniform(0.5, 2, (2, size)) * random.choice([-1, 1], size)
        self.start *= not from_zero
        self.lower, self.pull = np.full(size, -np.inf), np.zeros(size)
        if method not in UNCONSTRAINED:
            self.lower = np.minimum(self.solution, self.start) - 1
            self.lower[::3], self.pull[::3] = self.solution[::3], 0.7

        def powers(names, count):
            return 10 ** random.uniform(-12, 12, count) if change in (*names, "everything") else 1.0

        self.unit = np.ones(size) * powers(["variables"], size) * powers(["all variables"], 1)
        self.unit = np.clip(self.unit, 1e-12, 1e12)
        self.rows = powers(["f"], size if self.is_mcp else None)
        self.shift = 10 ** random.uniform(3, 7, size) if change == "shift" else 0.0
        self.offset = 1e6 if change == "offset" else 0.0
        self.dtype = "f4" if change == "float32" else "f8"

    def outward(self, z):
        return self.unit * (z + self.shift)

    def error(self, x):
        return (x - self.outward(self.solution)) / self.unit

    def value(self, x):
        d = self.error(x)
        value = d @ (self.matrix @ d / 2 + self.pull + self.quartic * d**3 / 4) + 1
        return np.asarray(self.offset + self.rows * value, self.dtype)[()]

    def field(self, x):
        d = self.error(x)
        field = self.rows * (self.matrix @ d + self.pull + self.quartic * d**3)
        return (field if self.is_mcp else field / self.unit).astype(self.dtype)

    def derivative(self, x):
        rows = np.ones(x.size) * (self.rows if self.is_mcp else self.rows / self.unit)
        matrix = self.matrix + np.diag(3 * self.quartic * self.error(x) ** 2)
        return (rows[:, None] * matrix / self.unit).astype(self.dtype)

    def solve(self, method, derivatives):
        x0, settings = (
            self.outward(self.start),
            {"method": method, "lower": self.outward(self.lower)},
        )
        with np.errstate(all="ignore"):
            if self.is_mcp:
                jac = self.derivative if derivatives else None
                return taofw.solve_mcp(self.field, x0, jac=jac, **settings)
            if method in QUADRATIC and not derivatives:
                return taofw.solve_qp(self.derivative(x0), self.field(0 * x0), x0=x0, **settings)
            given = {"jac": self.field, "hess": self.derivative} if derivatives else {}
            return taofw.minimize(self.value, x0, **given, **settings)


def require_solution(method, change, derivatives, *arguments):
    problem = Disguised(method, change, *arguments)
    result = problem.solve(method, derivatives)
    blurred = change == "float32" or (change == "offset" and not derivatives)
    assert result.success, result
    assert abs(problem.error(result.x)).max() <= (1e-3 if blurred else 1e-5), result


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", UNCONSTRAINED + BOUNDED + QUADRATIC + COMPLEMENTARITY)
def test_small_problems(method, change, derivatives):
    for seed in range(3):
        require_solution(method, change, derivatives, seed, 2 + seed * (method != "nm"), seed == 2)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", UNCONSTRAINED[:-1] + BOUNDED + QUADRATIC + COMPLEMENTARITY)
def test_problems_too_large_for_a_dense_check(method, change):
    require_solution(method, change, True, 0, 110)


@pytest.mark.parametrize("method", ["ssils", "ssfls"])
@pytest.mark.parametrize("seed", range(2))
def test_many_equations_and_variables_in_units_of_their_own(method, seed):
    n, rng = 150, np.random.default_rng(seed)
    matrix = scipy.sparse.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(n, n))
    answer = np.maximum(np.sin(np.arange(n) / 9 + 1), 0)
    load = 0.1 * (answer == 0) - matrix @ answer
    units, weights = 10.0 ** rng.uniform(-12, 12, (2, n))
    jacobian = scipy.sparse.diags_array(weights) @ matrix @ scipy.sparse.diags_array(1 / units)
    result = taofw.solve_mcp(
        lambda x: weights * (matrix @ (x / units) + load),
        np.zeros(n),
        jac=lambda x: jacobian,
        lower=0,
        method=method,
    )
    assert result.success and np.abs(result.x / units - answer).max() < 1e-5
