"""The time and memory of every method at ten times the size; tao_nm takes 200 variables at most.

A method with a matrix gets multigrid and solves to 1e-6 of its first residual, which is checked
here. The iterations of the others grow with the condition number, so 50 of them are timed.
Times are CPU seconds, after a short solve that loads the code.
"""

import harness  # isort: skip

import time
from typing import NamedTuple

import numpy as np

import taofw
from taofw import problems

REDUCTION = 1e-6
WARM_UP_SIZE = 320
FIFTY = "-tao_max_its 50"
MULTIGRID = "-tao_ksp_type cg -tao_pc_type amg"
CASES = [
    ("lmvm", "minimal_surface", FIFTY),
    ("cg", "minimal_surface", FIFTY),
    ("blmvm", "plate", FIFTY),
    ("nls", "minimal_surface", "-tao_nls_pc_type amg"),
    ("ntr", "minimal_surface", "-tao_ntr_pc_type amg"),
    ("tron", "plate", ""),
    ("multilevel", "bearing", ""),
    ("gpcg", "bearing", "-tao_gpcg_pc_type amg"),
    ("bqpip", "bearing", ""),
    ("kt", "bearing", MULTIGRID),
    ("ssils", "obstacle_mcp", MULTIGRID),
    ("ssfls", "obstacle_mcp", MULTIGRID),
]


class Run(NamedTuple):
    seconds: float
    iterations: int
    linear: int
    gigabytes: float


def residual(app, x):
    """‖x - clip(x - g)‖ for the projection of x; these problems have no upper bounds."""
    lower = -np.inf if app.lower is None else app.lower
    x, gradient = np.maximum(x, lower), np.empty_like(x)
    if app.linear_term is not None:
        gradient = app.matrix @ x + app.linear_term
    elif app.function is not None:
        gradient = app.function(x, None)
    else:
        app.objective_and_gradient(x, gradient)
    return float(np.linalg.norm(np.minimum(gradient, x - lower)))


def run(method, problem, options, size):
    build = getattr(problems, problem)
    taofw.Solver(method, options=f"{options} -tao_max_its 2").solve(build(min(size, WARM_UP_SIZE)))
    app = build(size)
    target = REDUCTION * residual(app, np.zeros(size * size) if app.x0 is None else app.x0)
    began = time.process_time()
    # The residual is at most 1.71 times the gnorm of a complementarity method.
    result = taofw.Solver(method, tol=target / 2, options=options).solve(app)
    seconds, gigabytes = time.process_time() - began, harness.peak_gigabytes()
    if options != FIFTY and not residual(app, result.x) <= target:
        raise SystemExit(f"{method} missed the tolerance at {size}²: {result.message}")
    return Run(seconds, result.nit, result.counts.get("linear iterations", 0), gigabytes)


def rows(sizes, methods):
    for case in (case for case in CASES if case[0] in methods):
        small, large = (harness.isolated(run, *case, size) for size in sizes)
        pairs = [f"{a:.3g}, {b:.3g}" for a, b in zip(small, large, strict=True)]
        yield f"`tao_{case[0]}`", case[1], pairs[0], large.seconds / small.seconds, *pairs[1:]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=[case[0] for case in CASES])
    arguments = parser.parse_args()
    sizes = (20, 63) if arguments.quick else (320, 1012)
    print("Each cell: at {}², at {}²\n".format(*sizes))
    columns = ["seconds", "ratio", "iterations", "linear iterations", "peak GB"]
    harness.print_table(["method", "problem", *columns], rows(sizes, arguments.methods))


if __name__ == "__main__":
    main()
