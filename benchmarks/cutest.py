"""Count the evaluations that taofw and its peers need on the CUTEst set.

A problem is solved at the first evaluated feasible point with f <= f(x0) and
‖x - clip(x - g)‖∞ <= 1e-6 max(1, its value at x0), within 1,000 evaluations. Every solver gets f
and g together, with its own stopping tests off.
"""

import harness  # isort: skip

import concurrent.futures
import functools
import json
import multiprocessing
import statistics
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
from cutest_set import Case, all_names, load

import taofw

BUDGET = 1000
SOLVERS = ("taofw", "taofw+hessian", "scipy-lbfgsb", "petsc-lmvm", "petsc-bqnls")


class Judge:
    """Evaluates for a solver, and notes when the problem is solved or the budget spent."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.evaluations = 0
        self.solved_after: int | None = None

    @property
    def done(self) -> bool:
        return self.solved_after is not None or self.evaluations >= BUDGET

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        fun, gradient = self.case.fun(x), self.case.grad(x)
        if not self.done:
            self.evaluations += 1
            if self.case.is_solved_at(x, fun, gradient):
                self.solved_after = self.evaluations
        return fun, gradient

    def stop_when_done(self, *status: object) -> None:
        if self.done:
            raise StopIteration


def run_taofw(judge: Judge, solver: str, options: str) -> str:
    case = judge.case
    result = taofw.minimize(
        judge,
        case.x0,
        jac=True,
        hess=case.hess if solver.endswith("+hessian") else None,
        lower=case.lower,
        upper=case.upper,
        tol=0.0,
        options=options,
        callback=judge.stop_when_done,
    )
    residual = case.residual(result.x, result.jac) / case.target
    return f"{result.method} {result.reason.name}, n = {case.x0.size}, {residual:.1e} x target"


def run_scipy(judge: Judge) -> str:
    case = judge.case
    return scipy.optimize.minimize(
        judge,
        case.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(case.lower, case.upper),
        options={"ftol": 0.0, "gtol": 0.0},
        callback=lambda x: judge.stop_when_done(),
    ).message


def run_petsc(judge: Judge, method: str) -> str:
    PETSc, case = harness.petsc(), judge.case
    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setType("blmvm" if method == "lmvm" and case.bounded else method)
    x = PETSc.Vec().createWithArray(case.x0.copy(), comm=PETSc.COMM_SELF)

    def evaluate(tao, x, g):
        fun, g.array = judge(x.array_r.copy())
        return fun

    def monitor(tao):
        if judge.done:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)

    tao.setObjectiveGradient(evaluate, x.duplicate())
    if case.bounded:
        sides = [x.duplicate(), x.duplicate()]
        for side, values in zip(sides, (case.lower, case.upper), strict=True):
            side.array = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
        tao.setVariableBounds(sides)
    tao.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
    tao.setMaximumIterations(10 * BUDGET)
    tao.setMonitor(monitor)
    tao.setFromOptions()
    try:
        tao.solve(x)
    except PETSc.Error as error:
        return f"PETSc error {error.ierr}"
    return f"reason {tao.getConvergedReason()}"


def race(name: str, solvers: list[str], seed: int, options: str) -> dict[str, list]:
    """For each solver, the evaluations that it needed (None if it failed) and how it ended."""
    warnings.simplefilter("ignore")
    case, outcomes = load(name, seed), {}
    for solver in solvers:
        judge = Judge(case)
        if solver.startswith("taofw"):
            ending = run_taofw(judge, solver, options)
        elif solver.startswith("petsc"):
            ending = run_petsc(judge, solver.removeprefix("petsc-"))
        else:
            ending = run_scipy(judge)
        outcomes[solver] = [judge.solved_after, ending]
    return outcomes


def report(costs: dict[str, dict[str, int | None]]) -> None:
    names = list(next(iter(costs.values())))
    common = [name for name in names if all(cost[name] for cost in costs.values())]
    harness.print_table(
        ["solver", f"solved of {len(names)}", f"evaluations on the {len(common)} that all solve"],
        [
            [
                solver,
                sum(map(bool, cost.values())),
                statistics.geometric_mean([cost[name] for name in common] or [1]),
            ]
            for solver, cost in costs.items()
        ],
    )


def draw_profile(costs: dict[str, dict[str, int | None]], file: str) -> None:
    """The performance profile of Dolan and Moré (2002)."""
    from matplotlib.figure import Figure

    table = np.array([[count or np.inf for count in cost.values()] for cost in costs.values()])
    ratios = table / np.minimum(table.min(axis=0), BUDGET)
    factors = np.geomspace(1, 128, 400)
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for solver, row in zip(costs, ratios, strict=True):
        style = "-" if solver.startswith("taofw") else "--"
        axes.plot(factors, (row[:, None] <= factors).mean(axis=0), style, label=solver)
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1, 128), ylim=(0, 1), ylabel=f"share of {table.shape[1]} problems solved")
    axes.set_xlabel("evaluations, as a multiple of the fewest that any solver needed")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+", default=all_names())
    parser.add_argument("--options", default="", help="for taofw, as --options='-tao_method cg'")
    parser.add_argument("--seed", type=int, default=0, help="above 0: move the starts")
    parser.add_argument("--jobs", type=int, default=1, help="processes; nothing here is timed")
    parser.add_argument("--save", type=Path, help="write every outcome to this JSON file")
    parser.add_argument("--beside", type=Path, nargs="+", default=[], help="add saved outcomes")
    parser.add_argument("--profile", help="draw the performance profile into this picture")
    arguments = parser.parse_args()
    names = arguments.problems[:: 20 if arguments.quick else 1]
    work = functools.partial(
        race, solvers=arguments.solvers, seed=arguments.seed, options=arguments.options
    )
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, mp_context=context) as pool:
        outcomes = dict(zip(names, pool.map(work, names), strict=True))
    if arguments.save:
        arguments.save.write_text(json.dumps(outcomes, indent=1))
    for path in arguments.beside:
        saved = json.loads(path.read_text())
        outcomes = {name: saved[name] | outcomes[name] for name in names}
    for name, by_solver in outcomes.items():
        for solver, (count, ending) in by_solver.items():
            if count is None and solver.startswith("taofw"):
                print(f"{solver} misses {name}: {ending}")
    solvers = [solver for solver in SOLVERS if solver in outcomes[names[0]]]
    costs = {solver: {name: outcomes[name][solver][0] for name in names} for solver in solvers}
    report(costs)
    if arguments.profile:
        draw_profile(costs, arguments.profile)


if __name__ == "__main__":
    main()
