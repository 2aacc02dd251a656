"""Time tao_nls and tao_ntr beside PETSc's nls and ntr on the minimal surface.

Both sides call the same Python routines and stop at gnorm <= 1e-6 gnorm(x0), which is checked
afterwards. Times are processor seconds for the solve, after a small solve to load the code.
"""

import harness  # isort: skip

import functools
import time

import numpy as np

import taofw
from taofw import problems

RTOL = 1e-6
# For each method: the options of taofw, then of PETSc. {m} stands for the method.
SETTINGS = {
    "each side's defaults": ("", ""),
    "same preconditioner: bfgs": ("", "-tao_{m}_pc_type lmvm"),
    "same preconditioner: incomplete factors, PETSc's default": ("-tao_{m}_pc_type icc", ""),
    "each side's best: multigrid": (
        "-tao_{m}_pc_type amg",
        "-tao_{m}_pc_type gamg -tao_{m}_ksp_rtol 1e-2",
    ),
}


def solve_ours(application: taofw.Application, method: str, options: str) -> tuple:
    result = taofw.Solver(method, rtol=RTOL, options=options).solve(application)
    return result.x, result.nit, result.counts["linear iterations"]


def solve_petsc(application: taofw.Application, method: str, options: str) -> tuple:
    PETSc = harness.petsc(options)
    x = PETSc.Vec().createWithArray(application.x0.copy(), comm=PETSc.COMM_SELF)
    pattern = application.hessian(application.x0, None)

    def hessian(tao, x, matrix, stand_in):
        values = application.hessian(x.array_r, None)
        matrix.setValuesCSR(values.indptr, values.indices, values.data)
        matrix.assemble()

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setType(method)
    tao.setObjective(lambda tao, x: application.objective(x.array_r))
    tao.setObjectiveGradient(
        lambda tao, x, g: application.objective_and_gradient(x.array_r, g.array), x.duplicate()
    )
    tao.setHessian(hessian, harness.petsc_matrix(pattern))
    tao.setTolerances(gatol=0.0, grtol=0.0, gttol=RTOL)
    tao.setMaximumIterations(10_000)
    tao.setFromOptions()
    linear = []
    tao.getKSP().setMonitor(lambda ksp, iteration, norm: linear.append(iteration > 0))
    tao.solve(x)
    return x.array.copy(), tao.getIterationNumber(), sum(linear)


def gnorm(application: taofw.Application, x: np.ndarray) -> float:
    gradient = np.empty_like(x)
    application.objective_and_gradient(x, gradient)
    return harness.projected_gradient_norm(x, gradient)


def run(solve, size: int, method: str, options: str) -> tuple[float, int, int]:
    """Seconds, iterations and linear iterations."""
    options = options.format(m=method)
    solve(problems.minimal_surface(40), method, options)
    application = problems.minimal_surface(size)
    began = time.process_time()
    x, iterations, linear = solve(application, method, options)
    seconds = time.process_time() - began
    if not gnorm(application, x) <= RTOL * gnorm(application, application.x0):
        raise SystemExit(f"{solve.__name__} with {method} {options} missed the tolerance")
    return seconds, iterations, linear


@functools.cache
def measure(solve, size: int, method: str, options: str) -> tuple[float, int, int]:
    return harness.isolated(run, solve, size, method, options)


def compare(size: int, methods: list[str]):
    for method in methods:
        for setting, (options, peer_options) in SETTINGS.items():
            mine = measure(solve_ours, size, method, options)
            peer = measure(solve_petsc, size, method, peer_options)
            counts = [f"{side[1]} ({side[2]})" for side in (mine, peer)]
            yield [method, setting, mine[0], peer[0], peer[0] / mine[0], *counts]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=500, help="grid points a side")
    parser.add_argument("--methods", nargs="+", choices=("nls", "ntr"), default=["nls", "ntr"])
    arguments = parser.parse_args()
    size = 60 if arguments.quick else arguments.size
    print(f"Minimal surface, {size}²; iterations with the linear ones in brackets\n")
    harness.print_table(
        ["method", "options", "taofw s", "PETSc s", "speed-up", "taofw its", "PETSc its"],
        compare(size, arguments.methods),
    )


if __name__ == "__main__":
    main()
