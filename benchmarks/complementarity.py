"""Complementarity problems: taofw beside PETSc's ssils, ssfls and SNES vinewtonrsls.

Every answer is judged here by its natural residual ‖min(x - lower, F(x))‖, whatever its solver
claims. On the small problems a peer gets the best count of its linear solvers. On the obstacle
problem a peer runs with multigrid, which gains with the size, and with the linear solver that was
fastest on a coarser grid.
"""

import contextlib
import functools
import math
import time

import attrs
import harness
import numpy as np
import scipy.sparse

import taofw
from taofw import problems

SMALL_TOLERANCE = 1e-6
REDUCTION = 1e-8
MOST_ITERATIONS, MOST_EVALUATIONS = 300, 3000
MOST_SECONDS = 90

LU = "-ksp_type preonly -pc_type lu"
CHOLESKY = "-ksp_type preonly -pc_type cholesky"
MUMPS = " -pc_factor_mat_solver_type mumps"
CG = "-ksp_type cg -ksp_rtol 1e-2 -pc_type "
GMRES = "-ksp_type gmres -ksp_rtol 1e-2 -pc_type "
MULTIGRID = "-tao_ksp_type cg -tao_pc_type amg"

PEERS = ("ssils", "ssfls", "vinewtonrsls")
SMALL_CHOICES = dict.fromkeys(("tao_ssils", "tao_ssfls"), ("",)) | dict.fromkeys(
    PEERS, (LU, "-ksp_type preonly -pc_type svd", "-ksp_type gmres -ksp_rtol 1e-12 -pc_type none")
)
LARGE_CHOICES = {
    "tao_ssils": (MULTIGRID, ""),
    "tao_ssfls": (MULTIGRID, ""),
    "ssils": (GMRES + "gamg", GMRES + "ilu", LU, LU + MUMPS),
    "ssfls": (GMRES + "gamg", GMRES + "ilu", LU, LU + MUMPS),
    "vinewtonrsls": (CG + "gamg", CG + "icc", CHOLESKY, CHOLESKY + MUMPS),
}


def value_of_F(app, x):
    filled = np.empty_like(x)
    returned = app.function(x, filled)
    return filled if returned is None else returned


def natural_residual(app, x):
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(np.minimum(x - app.lower, value_of_F(app, x))))


def solve_with_taofw(app, method, options, tolerance):
    result = taofw.Solver(method, tol=tolerance, options=options).solve(app)
    return result.x, result.nit


def solve_with_petsc(app, method, options, tolerance):
    PETSc = harness.petsc(options)
    size, deadline = app.x0.size, time.process_time() + MOST_SECONDS

    def rows(x):
        matrix = app.jacobian(x, None)
        if scipy.sparse.issparse(matrix):
            return matrix
        # Zeros are stored too, so that the pattern stays the same.
        columns, starts = np.tile(np.arange(size), size), np.arange(size + 1) * size
        return scipy.sparse.csr_array((matrix.ravel(), columns, starts))

    def function(_, x, F):
        if time.process_time() > deadline:
            raise TimeoutError
        F.array[:] = value_of_F(app, x.array_r)

    def jacobian(_, x, J, P):
        matrix = rows(x.array_r)
        J.setValuesCSR(
            matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        )
        J.assemble()

    J = harness.petsc_matrix(rows(app.x0))
    x, F, lower, upper = (J.createVecRight() for _ in range(4))
    x.array[:], lower.array[:], upper.array[:] = app.x0, app.lower, PETSc.INFINITY
    if method == "vinewtonrsls":
        solver = PETSc.SNES().create(PETSc.COMM_SELF)
        solver.setType(method)
        solver.setFunction(function, F)
        solver.setTolerances(atol=tolerance, rtol=0, stol=0, max_it=MOST_ITERATIONS)
        solver.setMaxFunctionEvaluations(MOST_EVALUATIONS)
        arguments = (None, x)
    else:
        solver = PETSc.TAO().create(PETSc.COMM_SELF)
        solver.setType(method)
        solver.setSolution(x)
        solver.setConstraints(function, F)
        solver.setTolerances(gatol=tolerance, grtol=0, gttol=0)
        PETSc.Options().insertString(
            f"-tao_max_it {MOST_ITERATIONS} -tao_max_funcs {MOST_EVALUATIONS} "
            f"-tao_fmin {tolerance**2 / 2}"
        )
        arguments = ()
    solver.setJacobian(jacobian, J, J)
    solver.setVariableBounds(lower, upper)
    solver.setFromOptions()
    with contextlib.suppress(PETSc.Error, TimeoutError):
        solver.solve(*arguments)
    return x.array.copy(), solver.getIterationNumber()


def solves(app, method, options, tolerance):
    """Whether the answer passes the check, and the iterations."""
    solve = solve_with_petsc if method in PEERS else solve_with_taofw
    # The natural residual is at most 1.71 ‖Φ‖, which the solvers test.
    x, iterations = solve(app, method, options, tolerance / 2)
    return natural_residual(app, x) <= tolerance, iterations


def count_solved(name, method, options, starts):
    """From points whose size is spread evenly over the decades from 0.01 to 100."""
    app, random = getattr(problems, name)(), np.random.default_rng(2024)
    solved = 0
    for _ in range(starts):
        x0 = random.uniform(size=app.x0.size) * 10 ** random.uniform(-2, 2)
        solved += solves(attrs.evolve(app, x0=x0), method, options, SMALL_TOLERANCE)[0]
    return solved


def time_obstacle(size, method, options):
    """CPU seconds, inf if unsolved, and iterations. A small solve loads the libraries first."""
    for points in (20, size):
        app = problems.obstacle_mcp(points)
        app.x0 = np.maximum(app.x0, app.lower)
        began = time.process_time()
        solved, iterations = solves(app, method, options, REDUCTION * natural_residual(app, app.x0))
    return time.process_time() - began if solved else math.inf, iterations


def string_iterations(size, drift):
    """F = -u'' + drift u' + 10 above an obstacle, to a thousandth of the load in every cell."""
    h = 1 / (size + 1)
    stencil = [-1 / h**2 - drift / h, 2 / h**2 + drift / h, -1 / h**2]
    matrix = scipy.sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    lower = -0.3 - (h * np.arange(1, size + 1) - 0.5) ** 2
    result = taofw.solve_mcp(
        lambda x: matrix @ x + 10, np.zeros(size), jac=lambda x: matrix, lower=lower
    )
    error = np.abs(np.minimum((result.x - lower) / h**2, matrix @ result.x + 10)).max()
    return result.nit if error <= 1e-2 else f"failed after {result.nit}"


def label(method):
    return f"PETSc {method}" if method in PEERS else f"taofw {method}"


def count_each(names, method, options, starts):
    return [count_solved(name, method, options, starts) for name in names]


def small_rows(names, starts):
    for method, choices in SMALL_CHOICES.items():
        counts = [harness.isolated(count_each, names, method, each, starts) for each in choices]
        yield label(method), *np.max(counts, axis=0)


def large_rows(coarse, size, with_peers):
    for method, choices in LARGE_CHOICES.items():
        if method in PEERS:
            if not with_peers:
                continue
            fastest = min(
                choices, key=functools.partial(harness.isolated, time_obstacle, coarse, method)
            )
            choices = dict.fromkeys((choices[0], fastest))
        for options in choices:
            seconds, iterations = harness.isolated(time_obstacle, size, method, options)
            outcome = seconds if seconds < math.inf else f"failed, or over {MOST_SECONDS}"
            yield label(method), f"`{options}`" if options else "default", iterations, outcome


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--no-slow-peers", action="store_true", help="none on the large obstacle")
    arguments = parser.parse_args()
    quick = arguments.quick
    names, starts = ("kojima_shindo", "cournot", "billups"), 5 if quick else 100
    print(f"Solved from {starts} seeded starts\n")
    harness.print_table(("solver", *names), small_rows(names, starts))
    coarse, size = (20, 40) if quick else (120, 500)
    print(f"Obstacle problem with {size**2:,} variables, residual reduced by {REDUCTION:g}\n")
    header = ("solver", "linear solver", "iterations", "CPU seconds")
    harness.print_table(header, large_rows(coarse, size, not arguments.no_slow_peers))
    print("Iterations for a string on a parabola, with a drift that makes it nonsymmetric\n")
    sizes = (200, 2_000) if quick else (200, 2_000, 20_000, 200_000)
    rows = ([drift, *(string_iterations(n, drift) for n in sizes)] for drift in (0, 5))
    harness.print_table(("drift", *(f"{n:,} points" for n in sizes)), rows)


if __name__ == "__main__":
    main()
