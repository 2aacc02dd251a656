"""The cost of the bearing's adjoint beside that of its solve.

The adjoint gives the derivative of the load, the sum of the pressures, in every entry of the
linear term and of the bound: two parameters for each unknown. Its time includes the set-up, with
the checks that the derivative exists. Scaling the linear term scales the solution, which gives
one derivative exactly, and so the error.
"""

import time
from typing import Any

import harness
import numpy as np

import taofw
from taofw import problems


def run(size: int, eccentricity: float, rtol: float | None) -> tuple[float, ...]:
    warm = taofw.Solver()  # This loads the kernels.
    warm.solve(problems.bearing(120))
    warm.sensitivity()
    app, solver = problems.bearing(size, eccentricity=eccentricity), taofw.Solver(rtol=rtol)
    weights = np.ones(size * size)
    began = time.process_time()
    result = solver.solve(app)
    solved = time.process_time()
    sensitivity = solver.sensitivity()
    prepared = time.process_time()
    adjoint = sensitivity.adjoint(weights)["gradient"]
    done = time.process_time()
    # The solution is homogeneous in the linear term, so this derivative is the load itself.
    error = abs(adjoint @ app.linear_term / (weights @ sensitivity.x) - 1)
    assert result.success, result.message
    return solved - began, prepared - solved, done - prepared, error


def row(size: int, eccentricity: float, rtol: float | None, repeats: int) -> list[Any]:
    runs = [harness.isolated(run, size, eccentricity, rtol) for _ in range(repeats)]
    solve, set_up, product, error = np.median(runs, axis=0).tolist()
    share = (set_up + product) / solve
    return [f"{size}²", eccentricity, rtol or "default", solve, set_up, product, share, error]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=1600)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    size, repeats = (120, 1) if arguments.quick else (arguments.size, arguments.repeats)
    header = ["Grid", "ε", "rtol", "Solve, s", "Set-up, s", "Adjoint, s", "Share", "Error"]
    cases = [(eccentricity, rtol) for eccentricity in (0.1, 0.9) for rtol in (None, 1e-6)]
    harness.print_table(header, (row(size, *case, repeats) for case in cases))


if __name__ == "__main__":
    main()
