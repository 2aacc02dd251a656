"""A whole `minimize` with five variables, bounds and a gradient, beside SciPy's L-BFGS-B.

Both run at their defaults, set-up included. A time is the least of alternating rounds.
"""

import harness  # isort: skip

import time

import numpy as np
import scipy.optimize

import taofw

SOLVES_A_ROUND = 20


def main() -> None:
    rounds = 3 if harness.parser(__doc__).parse_args().quick else 50
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(8, 5)), random.normal(size=8)

    def fun(x):
        misfit = matrix @ x - data
        return misfit @ misfit / 2 + 0.1 * np.sum(x**4), misfit @ matrix + 0.4 * x**3

    x0, bounds = np.zeros(5), scipy.optimize.Bounds(np.full(5, -0.3), np.full(5, 0.3))
    solvers = {
        "SciPy": lambda: scipy.optimize.minimize(fun, x0, jac=True, bounds=bounds),
        "taofw": lambda: taofw.minimize(fun, x0, jac=True, bounds=bounds),
        "taofw, rtol=1e-6": lambda: taofw.minimize(fun, x0, jac=True, bounds=bounds, rtol=1e-6),
    }
    least = dict.fromkeys(solvers, np.inf)
    for _ in range(rounds):
        for name, solve in solvers.items():
            began = time.process_time()
            for _ in range(SOLVES_A_ROUND):
                solve()
            least[name] = min(least[name], (time.process_time() - began) / SOLVES_A_ROUND)

    def row(name):
        result = solvers[name]()
        left = harness.projected_gradient_norm(result.x, fun(result.x)[1], bounds.lb, bounds.ub)
        return name, 1e3 * least[name], least[name] / least["SciPy"], result.nfev, left

    header = ["solver", "ms", "over SciPy's", "evaluations", "projected gradient"]
    harness.print_table(header, map(row, solvers))


if __name__ == "__main__":
    main()
