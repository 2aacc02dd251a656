"""Twelve workloads: taofw's default beside the best of SciPy's and PETSc's solvers.

Every solver must bring the projected gradient, computed here, to 1e-6 of its first norm. A peer
is stopped the moment that holds, and is not charged for the check. Times are CPU seconds with all
set-up, the least of three solves in a process of their own (of one, if it takes over 2 s).
taofw's first solve, which also loads its kernels, is shown apart. A peer is cut off once it is
slower than the best so far, or 30 times slower than taofw; that lead is then a lower bound.
"""

import harness  # isort: skip

import functools
import json
import math
import multiprocessing
import signal
import statistics
import time
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse
from workload_problems import WORKLOADS

import taofw

RTOL = 1e-6
MOST_LEAD = 30
HEAP_BYTES = 16 << 20
LONG_SECONDS = 2
NOISE = 1.2  # A peer's first solve may be this much slower than its best.
FIRST_ORDER = ["L-BFGS-B", "bqnls"]
SECOND_ORDER = [f"{method} {pc}" for pc in ("icc", "jacobi", "gamg") for method in ("tron", "gpcg")]


def residual(problem, x, gradient=None):
    gradient = problem.evaluate(x)[1] if gradient is None else gradient
    return harness.projected_gradient_norm(x, gradient, problem.lower, problem.upper)


def ours(problem, target):
    bounds = {"lower": problem.lower, "upper": problem.upper}

    def solve():
        if problem.function:
            result = taofw.minimize(problem.function, problem.x0, jac=True, **bounds, tol=target)
        else:
            result = taofw.solve_qp(problem.matrix, problem.linear, **bounds, tol=target)
        return result.x, 0.0

    return solve


def lbfgsb(problem, target):
    bounded = np.isfinite([problem.lower, problem.upper]).any()
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper) if bounded else None
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}

    def solve():
        gradient, checking = None, 0.0

        def function(x):
            nonlocal gradient
            value, gradient = problem.evaluate(x)
            return value, gradient

        def stop_when_done(intermediate_result):
            nonlocal checking
            began = time.process_time()
            done = residual(problem, intermediate_result.x, gradient) <= target
            checking += time.process_time() - began
            if done:
                raise StopIteration

        settings = {"bounds": bounds, "options": options, "callback": stop_when_done}
        x = scipy.optimize.minimize(function, problem.x0, jac=True, method="L-BFGS-B", **settings).x
        return x, checking

    return solve


def petsc(name, problem, target):
    method, _, preconditioner = name.partition(" ")
    linear_solver = f"-pc_type {preconditioner} -ksp_rtol 1e-2" if preconditioner else ""
    PETSc = harness.petsc(f"-tao_type {method} -tao_gatol 0 -tao_grtol 0 {linear_solver}")

    def vector(values):
        values = values.clip(PETSc.NINFINITY, PETSc.INFINITY)
        return PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)

    def objective(tao, x, gradient):
        if scipy.sparse.issparse(problem.matrix):
            matrix.multAdd(x, linear, gradient)
            return 0.5 * (x.dot(gradient) + x.dot(linear))
        value, gradient.array[:] = problem.evaluate(x.array_r)
        return value

    if not problem.function:
        linear = vector(problem.linear)
        matrix = harness.petsc_matrix(scipy.sparse.csr_array(problem.matrix))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def solve():
        x, checking = vector(problem.x0), 0.0

        def stop_when_done(tao):
            nonlocal checking
            began = time.process_time()
            # Each method has its own measure, and none is more than a few times ours.
            if tao.getSolutionStatus()[2] <= 4 * target and residual(problem, x.array_r) <= target:
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
            checking += time.process_time() - began

        tao = PETSc.TAO().create(PETSc.COMM_SELF)
        tao.setObjectiveGradient(objective, x.duplicate())
        if preconditioner:
            tao.setHessian(lambda *arguments: None, matrix)
        tao.setVariableBounds((vector(problem.lower), vector(problem.upper)))
        tao.setMaximumIterations(10**6)
        tao.setMaximumFunctionEvaluations(10**6)
        tao.setMonitor(stop_when_done)
        tao.setFromOptions()
        if preconditioner:
            tao.getKSP().setFromOptions()
        tao.solve(x)
        assert not preconditioner or tao.getKSP().getPC().getType() == preconditioner
        return x.array_r.copy(), checking

    return solve


def solves(solver, problem, limit):
    """The times of a few solves in a child process; none if it fails or exceeds `limit`."""

    def child():
        # Freeing a large block makes glibc keep memory. Otherwise the cost of the function's
        # temporary arrays would depend on what the solver happens to allocate.
        np.empty(HEAP_BYTES, np.uint8)
        target = RTOL * residual(problem, problem.x0)
        solve = solver(problem, target)
        for _ in range(3):
            # The signal ends the process, also in the midst of compiled code.
            signal.setitimer(signal.ITIMER_PROF, min(limit, 1e6))
            began = time.process_time()
            x, checking = solve()
            seconds = time.process_time() - began - checking
            signal.setitimer(signal.ITIMER_PROF, 0)
            if not residual(problem, x) <= target:
                break
            times.put(seconds)
            if seconds > LONG_SECONDS and solver is not ours:
                break

    context = multiprocessing.get_context("fork")
    times = context.SimpleQueue()
    process = context.Process(target=child)
    process.start()
    process.join()
    return list(iter(lambda: None if times.empty() else times.get(), None))


def growth(problem):
    """One solve's seconds, and the peak gigabytes of its arrays; a sparse factor is not one."""
    solve = ours(problem, target := RTOL * residual(problem, problem.x0))
    tracemalloc.start()
    began = time.process_time()
    x, _ = solve()
    seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    return (seconds if residual(problem, x) <= target else math.inf), peak


def memory_row(name, seed, scale):
    title, build = WORKLOADS[name]
    small, problem = (build(np.random.default_rng(seed), size) for size in (0.3, scale))
    ours(small, RTOL * residual(small, small.x0))()  # This loads the code.
    matrix = problem.matrix
    parts = (matrix.data, matrix.indices) if scipy.sparse.issparse(matrix) else (matrix,)
    stored = 0.0 if matrix is None else sum(part.nbytes for part in parts) / 1e9
    return title, f"{problem.x0.size:,}", stored, *growth(problem)[::-1]


def best_peer(problem, limit):
    """Its seconds and its name; the limit and no name if none met the tolerance within that."""
    best = limit, ""
    for name in FIRST_ORDER if problem.function else SECOND_ORDER + FIRST_ORDER:
        solver = lbfgsb if name == "L-BFGS-B" else functools.partial(petsc, name)
        seconds = min(solves(solver, problem, NOISE * best[0] + 0.05), default=math.inf)
        best = min(best, (seconds, name))
    return best


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="odd ones also distort the meshes")
    parser.add_argument("--scale", type=float, default=1.0, help="factor on each size")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", type=Path, help="JSON file to keep and reuse the peers' times")
    parser.add_argument("--memory", action="store_true", help="taofw's memory, without peers")
    chosen = parser.parse_args()
    scale = chosen.scale * (0.1 if chosen.quick else 1)
    if chosen.memory:
        header = ["problem", "size", "matrix, GB", "the solve's arrays, GB", "seconds"]
        harness.print_table(header, (memory_row(name, chosen.seed, scale) for name in chosen.only))
        return
    known = json.loads(chosen.peers.read_text()) if chosen.peers and chosen.peers.exists() else {}
    leads = []

    def row(name):
        title, build = WORKLOADS[name]
        problem = build(np.random.default_rng(chosen.seed), scale)
        if not (times := solves(ours, problem, math.inf)):
            raise SystemExit(f"taofw missed the tolerance on {name}")
        key = f"{name}, seed {chosen.seed}, scale {scale:g}"
        if key not in known:
            known[key] = best_peer(problem, MOST_LEAD * min(times))
        if chosen.peers:
            chosen.peers.write_text(json.dumps(known, indent=1))
        seconds, peer = known[key]
        leads.append(seconds / min(times))
        lead = f"{'' if peer else '> '}{leads[-1]:.2f}"
        return title, f"{problem.x0.size:,}", min(times), times[0], peer or "none", seconds, lead

    header = ["problem", "size", "taofw, s", "first solve, s", "best peer", "its time, s", "lead"]
    harness.print_table(header, map(row, chosen.only))
    mean = statistics.geometric_mean(leads)
    print(f"Lead: {mean:.2f} in the geometric mean, and at least {min(leads):.2f}")


if __name__ == "__main__":
    main()
