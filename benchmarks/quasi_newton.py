"""Time and memory of tao_lmvm and tao_blmvm, beside PETSc's and SciPy's L-BFGS, 5 vectors each."""

import harness  # isort: skip

import time
import tracemalloc

import numpy as np
import scipy.optimize

import taofw
import taofw.problems

SOLVERS = ("taofw", "PETSc", "SciPy")
VECTORS = 5


class Task:
    """A function of x that gives f and g, with its start and bounds, counted and timed."""

    def __init__(self, function, x0, lower=None, upper=None):
        self.function, self.bounded = function, lower is not None or upper is not None
        self.lower = np.broadcast_to(-np.inf if lower is None else lower, x0.shape)
        self.upper = np.broadcast_to(np.inf if upper is None else upper, x0.shape)
        self.x0 = np.clip(x0, self.lower, self.upper)
        self.evaluations, self.seconds = 0, 0.0

    def __call__(self, x):
        began = time.process_time()
        answer = self.function(x)
        self.seconds += time.process_time() - began
        self.evaluations += 1
        return answer

    def gnorm(self, x):
        return harness.projected_gradient_norm(x, self.function(x)[1], self.lower, self.upper)


def chain(size, bounded):
    """Stiff springs in a row, too ill-conditioned to converge in the iterations that are timed."""
    load = np.random.default_rng(0).normal(size=size)
    stiffness, gradient = np.geomspace(1, 1e4, size - 1), np.empty(size)

    def function(x):
        gradient[:-1] = force = stiffness * (x[:-1] - x[1:])
        gradient[-1] = 0.0
        gradient[1:] -= force
        np.add(gradient, x, out=gradient)
        np.subtract(gradient, load, out=gradient)
        return 0.5 * (x.dot(gradient) - x.dot(load)), gradient

    return Task(function, np.zeros(size), *((0.0, 0.05) if bounded else ()))


def on_grid(name, size):
    app = getattr(taofw.problems, name)(size)

    def quadratic(x):
        gradient = app.matrix @ x + app.linear_term
        return 0.5 * x.dot(gradient + app.linear_term), gradient

    def general(x):
        gradient = np.empty_like(x)
        return app.objective_and_gradient(x, gradient), gradient

    x0 = np.zeros(size * size) if app.x0 is None else app.x0
    return Task(general if app.linear_term is None else quadratic, x0, app.lower, app.upper)


def run_taofw(task, iterations, tol):
    bounds = {"lower": task.lower, "upper": task.upper} if task.bounded else {}
    method, options = "blmvm" if task.bounded else "lmvm", {"tao_max_its": iterations}
    return taofw.minimize(
        task, task.x0, jac=True, method=method, tol=tol, options=options, **bounds
    ).x


def run_scipy(task, iterations, tol):
    return scipy.optimize.minimize(
        task,
        task.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(task.lower, task.upper) if task.bounded else None,
        options={"maxcor": VECTORS, "maxiter": iterations, "ftol": 0.0, "gtol": tol},
    ).x


def run_petsc(task, iterations, tol):
    PETSc = harness.petsc()

    def vector(values):
        values = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
        return PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)

    def evaluate(tao, x, g):
        fun, g.array = task(x.array_r)
        return fun

    tao, x = PETSc.TAO().create(PETSc.COMM_SELF), vector(task.x0)
    tao.setType("blmvm" if task.bounded else "lmvm")
    tao.setObjectiveGradient(evaluate, x.duplicate())
    if task.bounded:
        tao.setVariableBounds((vector(task.lower), vector(task.upper)))
    tao.setTolerances(gatol=tol, grtol=0.0, gttol=0.0)
    tao.setMaximumIterations(iterations)
    tao.setMaximumFunctionEvaluations(10 * iterations)
    tao.setFromOptions()
    tao.solve(x)
    return x.array_r.copy()


RUN = {"taofw": run_taofw, "PETSc": run_petsc, "SciPy": run_scipy}


def overhead(solver, size, bounded, iterations, repeats=1):
    """Seconds outside the user's function for each evaluation, in the best of several solves."""
    RUN[solver](chain(min(size, 100_000), bounded), 3, 0.0)  # Loading is no part of an iteration.
    best = np.inf
    for _ in range(repeats):
        task = chain(size, bounded)
        began = time.process_time()
        RUN[solver](task, iterations, 0.0)
        best = min(best, (time.process_time() - began - task.seconds) / task.evaluations)
    return best


def peak_vectors(size, bounded):
    """The most memory that a solve holds at once, the user's function's included, in vectors."""
    run_taofw(chain(min(size, 100_000), bounded), 3, 0.0)
    task = chain(size, bounded)
    tracemalloc.start()
    run_taofw(task, 2 * VECTORS, 0.0)
    return tracemalloc.get_traced_memory()[1] / (8 * size)


def to_tolerance(solver, name, size):
    RUN[solver](chain(10, True), 2, 0.0)
    task = on_grid(name, size)
    first = task.gnorm(task.x0)
    began = time.process_time()
    x = RUN[solver](task, 20_000, 1e-5 * first)
    return time.process_time() - began, task.evaluations, task.gnorm(x) / first


def overhead_rows(large, repetitions):
    for size, iterations, repeats in ((10, 40, 30), (large, 100, 1)):
        for bounded in (False, True):
            # Rounds take turns, so that a slow spell of the machine falls on no solver alone.
            task = (size, bounded, iterations, repeats)
            rounds = [
                [harness.isolated(overhead, s, *task) for s in SOLVERS] for _ in range(repetitions)
            ]
            ours, petsc, scipy_ = 1e6 * np.min(rounds, axis=0)
            times = [round(value) for value in (ours, petsc, scipy_)]
            yield ["blmvm" if bounded else "lmvm", size, *times, petsc / ours, scipy_ / ours]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of timing; the best one counts")
    parser.add_argument("--overhead-only", action="store_true", help="print the first table only")
    arguments = parser.parse_args()
    quick = arguments.quick
    large, side = (50_000, 40) if quick else (1_000_000, 200)
    print("Microseconds outside the user's function, for each evaluation\n")
    harness.print_table(
        ["method", "n", *SOLVERS, "PETSc / taofw", "SciPy / taofw"],
        overhead_rows(large, arguments.rounds),
    )
    if arguments.overhead_only:
        return
    lmvm, blmvm = (harness.isolated(peak_vectors, large, bounded) for bounded in (False, True))
    print(f"Peak memory in vectors: {lmvm:.0f} for lmvm, {blmvm:.0f} for blmvm\n")
    print(f"blmvm on a {side} x {side} grid, to 1e-5 of the first projected gradient\n")
    harness.print_table(
        ["problem", "solver", "seconds", "evaluations", "reduction, checked"],
        (
            [name, solver, *harness.isolated(to_tolerance, solver, name, side)]
            for name in ("bearing", "plate")
            for solver in SOLVERS[:2]
        ),
    )


if __name__ == "__main__":
    main()
