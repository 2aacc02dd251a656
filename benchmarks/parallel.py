"""The journal bearing on 1 and 2 ranks beside PETSc's TAO, and a projection to many ranks.

Every run is an mpiexec job of its own, starts at zero with the matrix assembled, and ends at
a projected gradient of 1e-6 of the first, which is checked apart from the solver. Times are
wall times with the set-up included, so run it on a quiet machine with a core for each rank.
A time under 10 s is the median of five.
"""

import harness

# isort: split

import functools
import json
import math
import os
import sys
import time

import taofw
from taofw import problems
from taofw._cli.distribute import distribute
from taofw.testing._launch import finish, launch

RTOL = 1e-6
PEER = "PETSc TAO gpcg"
BLOCK_ICC = "-pc_type bjacobi -sub_pc_type icc"
PEER_CHOICES = [BLOCK_ICC, f"{BLOCK_ICC} -sub_pc_factor_levels 2", "-pc_type gamg"]
OURS = {
    "tao_gpcg": "-ksp_type cg -pc_type icc -pc_factor_levels 2",
    "tao_multilevel": "",
}
SECONDS_A_STAGE = 2e-6
"""Assumed: a reduction on p ranks takes log2(p) stages of this length."""
SECONDS_AN_EXCHANGE = 5e-6
"""Assumed: the exchange with neighbours that goes with each reduction, at most."""
VARIABLES = 1600**2
COUNTED = (
    *("tao_lmvm", "tao_blmvm", "tao_cg", "tao_nm", "tao_nls", "tao_ntr", "tao_tron", "tao_gpcg"),
    *("tao_multilevel", "tao_bqpip", "tao_kt", "tao_ssils", "tao_ssfls"),
)
"""The methods that take the bearing, in one form or another."""


def spread_bearing(size, eccentricity=0.1):
    return distribute(problems.bearing(size, eccentricity=eccentricity), harness.petsc().COMM_WORLD)


def solve_by_peer(A, c, options):
    PETSc = harness.petsc(f"-tao_type gpcg -ksp_type cg -ksp_rtol 1e-2 {options}")
    x, lower, upper = (c.duplicate() for _ in range(3))
    upper.set(PETSc.INFINITY)

    def evaluate(tao, x, gradient):
        A.multAdd(x, c, gradient)
        return 0.5 * (x.dot(gradient) + x.dot(c))

    tao = PETSc.TAO().create()
    tao.setObjectiveGradient(evaluate, c.duplicate())
    tao.setHessian(lambda *arguments: None, A)
    tao.setVariableBounds((lower, upper))
    tao.setFromOptions()
    tao.setTolerances(0.0, 0.0, RTOL)
    tao.setMaximumIterations(10_000)
    tao.setMaximumFunctionEvaluations(1_000_000)
    PETSc.Log.begin()
    tao.solve(x)
    # The set-up of the preconditioner happens within KSPSolve.
    in_cg = PETSc.Log.Event("KSPSolve").getPerfInfo()["time"]
    return x, {"iterations": tao.getIterationNumber(), "linear seconds": in_cg}


def solve_by_taofw(A, c, method, options):
    solver = taofw.Solver(method, rtol=RTOL, options=options)
    result = solver.solve(taofw.Application(matrix=A, linear_term=c, lower=0.0))
    in_cg = solver._assembly.problem.counters.seconds.get("linear solves")
    return result.x, {"iterations": result.nit, "linear seconds": in_cg, **result.counts}


def timed_run(name, options, size, eccentricity):
    """One rank of a job."""
    if name != PEER:  # Load the modules and compiled kernels, as the peer's library is loaded.
        small = spread_bearing(40)
        solve_by_taofw(small.matrix, small.linear_term, name, options)
    app = spread_bearing(size, eccentricity)
    A, c = app.matrix, app.linear_term
    A.setOption(A.Option.SPD, True)

    def residual(x):
        gradient = c.duplicate()
        A.multAdd(x, c, gradient)
        mine = harness.projected_gradient_norm(x.array_r, gradient.array_r, lower=0.0)
        return math.sqrt(c.getComm().tompi4py().allreduce(mine**2))

    first = residual(c.duplicate())
    began, cpu = time.perf_counter(), time.process_time()
    x, row = solve_by_peer(A, c, options) if name == PEER else solve_by_taofw(A, c, name, options)
    row |= {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
    return row | {"solved": residual(x) <= RTOL * first}


def count_messages(size):
    """One rank of a job: for an iteration of each method, its messages and seconds a variable."""
    counts = {}
    for method in COUNTED:
        side = 4 if method == "tao_nm" else size
        app = as_posed_for(method, spread_bearing(side))
        solver = taofw.Solver(method, rtol=RTOL, options="-tao_max_its 1")
        solver.solve(app)  # Loads the modules and kernels.
        solver = taofw.Solver(method, rtol=RTOL, options="-tao_max_its 30")
        result, space = solver.solve(app), solver._assembly.problem.space
        work = result.seconds * space.ranks / space.size
        counts[method] = space.reductions / result.nit, work / result.nit
    return counts


def as_posed_for(method, app):
    """The bearing in the form that a method takes: by callbacks, or without its bounds."""
    A, c = app.matrix, app.linear_term

    def function(x, out):
        A.multAdd(x, c, out)

    def both(x, gradient):
        function(x, gradient)
        return 0.5 * (x.dot(gradient) + x.dot(c))

    if method in ("tao_gpcg", "tao_multilevel", "tao_bqpip"):
        return app
    if method in ("tao_ssils", "tao_ssfls"):
        return taofw.Application(0 * c, function=function, jacobian=lambda x, J: A, lower=0.0)
    lower = 0.0 if method in ("tao_blmvm", "tao_tron", "tao_kt") else None
    return taofw.Application(
        0 * c, objective_and_gradient=both, hessian=lambda x, H: A, lower=lower
    )


def job(ranks, routine, *arguments):
    # Each rank has a core here, so it may spin while it waits, as in production.
    yielding = ("MPIR_CVAR_ENABLE_HEAVY_YIELD", "OMPI_MCA_mpi_yield_when_idle")
    spinning = {name: os.environ.get(name, "0") for name in yielding}
    request = json.dumps([routine.__name__, arguments])
    done = finish(launch(ranks, __file__, "--job", request, env=spinning), timeout=3600)
    if done.returncode:
        raise SystemExit(done.stdout + done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def table_rows(size, eccentricity, peers):
    best_peer = {}
    for name, options in [*((PEER, options) for options in peers), *OURS.items()]:
        alone = math.nan
        for ranks in (1, 2):
            run = functools.partial(job, ranks, timed_run, name, options, size, eccentricity)
            row = harness.median_run(run, lambda row: row["seconds"])
            seconds = row["seconds"] if row["solved"] else math.inf
            alone = seconds if ranks == 1 else alone
            if name == PEER:
                best_peer[ranks] = min(seconds, best_peer.get(ranks, math.inf))
            in_cg = row["linear seconds"]
            yield (
                *(eccentricity, f"{name} {options}".strip(), ranks),
                *(row.get("faces", "-"), row["iterations"], row.get("linear iterations", "-")),
                seconds if row["solved"] else "not solved",
                f"{in_cg / seconds:.0%}" if in_cg else "-",
                f"{alone / ranks / seconds:.0%}",
                "" if name == PEER else f"{best_peer[ranks] / seconds:.1f}x",
            )


def projection_rows(size):
    for method, (messages, cost) in job(2, count_messages, size).items():
        efficiencies = []
        for ranks in (64, 1024):
            work = cost * VARIABLES / ranks
            waiting = messages * (SECONDS_A_STAGE * math.log2(ranks) + SECONDS_AN_EXCHANGE)
            efficiencies.append("-" if method == "tao_nm" else f"{work / (work + waiting):.0%}")
        yield method, round(messages, 1), "-" if method == "tao_nm" else cost * 1e9, *efficiencies


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=800, help="points along each side")
    parser.add_argument("--gamg", action="store_true", help="also run the peer with GAMG")
    arguments = parser.parse_args()
    size = 40 if arguments.quick else arguments.size
    peers = PEER_CHOICES[: 2 + arguments.gamg]
    print(f"Journal bearing, {size} x {size}\n")
    header = ("ε", "solver", "ranks", "faces", "iterations", "CG iterations", "time (s)")
    harness.print_table(
        (*header, "in CG", "efficiency", "against the peer"),
        (row for eccentricity in (0.1, 0.9) for row in table_rows(size, eccentricity, peers)),
    )
    size = 12 if arguments.quick else 200
    print(
        f"Messages and work counted on 2 ranks at {size} x {size}. The efficiencies are a "
        f"PROJECTION for {VARIABLES:,} variables, not a measurement.\n"
    )
    header = ("method", "reductions an iteration", "ns a variable and iteration")
    harness.print_table((*header, "64 ranks", "1,024 ranks"), projection_rows(size))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        routine_name, routine_arguments = json.loads(sys.argv[2])
        answer = globals()[routine_name](*routine_arguments)
        harness.petsc().Sys.Print(json.dumps(answer))
    else:
        main()
