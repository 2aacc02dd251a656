"""Time the optimal control of a semilinear PDE beside IPOPT with MUMPS, both at their defaults.

Each run has a process of its own. The time is CPU time, and includes the problem's routines.
"""

import harness  # isort: skip

import time
import types

import numpy as np
import scipy.sparse

import taofw
from tao_constrained.problems import semilinear_control


def by_taofw(app: taofw.Application) -> tuple[np.ndarray, bool, int]:
    result = taofw.Solver().solve(app)
    return result.x, result.success, result.nit


def by_ipopt(app: taofw.Application) -> tuple[np.ndarray, bool, int]:
    import cyipopt

    form, n, iterations = app.constraints, app.x0.size, []
    pattern = scipy.sparse.coo_array(form.jacobian(app.x0))
    routines = types.SimpleNamespace(
        objective=app.objective,
        gradient=lambda x: app.gradient(x, None),
        constraints=form.function,
        jacobian=lambda x: form.jacobian(x).data,
        jacobianstructure=lambda: (pattern.row, pattern.col),
        hessian=lambda x, y, weight: (
            weight * app.hessian(x, None) + form.hessian(x, y)
        ).diagonal(),
        hessianstructure=lambda: (np.arange(n), np.arange(n)),
        intermediate=lambda mode, nit, *others: iterations.append(nit),
    )
    zeros = np.zeros(n // 2)
    problem = cyipopt.Problem(n, n // 2, routines, app.lower, app.upper, zeros, zeros)
    problem.add_option("print_level", 0)
    problem.add_option("sb", "yes")
    x, info = problem.solve(app.x0)
    return x, info["status"] == 0, iterations[-1]


def run(solver: str, size: int) -> list[object]:
    app, began = semilinear_control(size), time.process_time()
    x, success, iterations = (by_taofw if solver == "taofw" else by_ipopt)(app)
    seconds, violation = time.process_time() - began, np.abs(app.constraints.function(x)).max()
    figures = [iterations, seconds, harness.peak_gigabytes(), f"{app.objective(x):.10f}", violation]
    return [x.size, solver, success, *figures]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[80, 159], help="of the grid")
    parser.add_argument("--solvers", nargs="+", default=["taofw", "ipopt"])
    arguments = parser.parse_args()
    sizes = [12] if arguments.quick else arguments.sizes
    header = [
        "variables",
        "solver",
        "success",
        "iterations",
        "seconds",
        "peak GB",
        "f",
        "violation",
    ]
    runs = (harness.isolated(run, solver, size) for size in sizes for solver in arguments.solvers)
    harness.print_table(header, runs)


if __name__ == "__main__":
    main()
