"""Time tao_tron, tao_bqpip and the default for bounds against PETSc's TAO.

Every solver gets the same routines and must bring ‖x - clip(x - g)‖ to 1e-6 of its value at the
start, which is checked outside it. PETSc is stopped the moment that holds, and is not charged for
the check. Times are CPU seconds of one process, after a small solve that loads the code.
"""

import harness  # isort: skip

import math
import re
import time
from collections.abc import Iterator

import attrs
import numpy as np

import taofw
from taofw import problems

REDUCTION = 1e-6
WARM_UP_SIZE = 101
PATIENCE = 60.0
PROBLEMS = {
    "bearing, ε = 0.1": lambda size: problems.bearing(size, eccentricity=0.1),
    "bearing, ε = 0.9": lambda size: problems.bearing(size, eccentricity=0.9),
    "plate": problems.plate,
}


def petsc_settings(method: str) -> list[str]:
    """PETSc's defaults, and the linear solvers that a search over its options found best."""
    solvers = [
        "",
        "-ksp_rtol 1e-2 -pc_type icc -pc_factor_levels 2",
        "-ksp_rtol 1e-1 -pc_type icc -pc_factor_levels 5",
        "-ksp_rtol 1e-1 -pc_type gamg -pc_gamg_reuse_interpolation",
    ]
    if method == "bqpip":
        solvers[3] = "-ksp_type preonly -pc_type cholesky -pc_factor_mat_ordering_type nd"
    if method.startswith("bn"):
        solvers = [re.sub("-(ksp|pc)_", r"-tao_bnk_\1_", solver) for solver in solvers]
    return [f"-tao_type {method} {solver}".strip() for solver in reversed(solvers)]


class Task:
    """A built-in problem as plain routines, with the check on an answer."""

    def __init__(self, name: str, size: int) -> None:
        self.app = app = PROBLEMS[name](size)
        self.quadratic = app.linear_term is not None
        self.x0 = np.zeros(size * size) if app.x0 is None else app.x0
        self.lower = np.broadcast_to(app.lower, self.x0.shape)
        self.target = REDUCTION * self.residual(self.x0)

    def evaluate(self, x: np.ndarray, gradient: np.ndarray) -> float:
        if not self.quadratic:
            return self.app.objective_and_gradient(x, gradient)
        np.add(self.app.matrix @ x, self.app.linear_term, out=gradient)
        return 0.5 * (x @ gradient + x @ self.app.linear_term)

    def hessian(self, x: np.ndarray) -> object:
        return self.app.matrix if self.quadratic else self.app.hessian(x, None)

    def residual(self, x: np.ndarray) -> float:
        gradient = np.empty_like(x)
        self.evaluate(x, gradient)
        return float(np.linalg.norm(np.minimum(gradient, x - self.lower)))


@attrs.frozen
class Timing:
    """`seconds` is inf for a run whose answer fails the check."""

    seconds: float
    label: str


def run_taofw(name: str, size: int, method: str | None) -> Timing:
    taofw.Solver(method, rtol=1e-2).solve(PROBLEMS[name](WARM_UP_SIZE))
    task = Task(name, size)
    began = time.process_time()
    result = taofw.Solver(method, tol=task.target).solve(task.app)
    seconds = time.process_time() - began
    solved = result.success and task.residual(result.x) <= task.target
    seconds = seconds if solved else math.inf
    return Timing(seconds, result.method)


def run_petsc(name: str, size: int, options: str, limit: float) -> Timing:
    """The run is given up after `limit` seconds."""
    PETSc = harness.petsc(f"{options} -tao_gatol 0 -tao_grtol 0")
    task = Task(name, size)
    x, lower, upper = (
        PETSc.Vec().createWithArray(np.array(values), comm=PETSc.COMM_SELF)
        for values in (task.x0, task.lower.clip(PETSc.NINFINITY), task.x0 + PETSc.INFINITY)
    )
    checking = 0.0

    def hessian(tao, x, matrix, _):
        if not task.quadratic:
            rows = task.hessian(x.array_r)
            matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
            matrix.assemble()

    def stop_when_done(tao):
        nonlocal checking
        now = time.process_time()
        if now - began - checking > limit or task.residual(x.array_r) <= task.target:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        checking += time.process_time() - now

    matrix = harness.petsc_matrix(task.hessian(task.x0))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setObjectiveGradient(lambda tao, x, g: task.evaluate(x.array_r, g.array), x.duplicate())
    tao.setHessian(hessian, matrix)
    tao.setVariableBounds((lower, upper))
    tao.setMaximumIterations(100_000)
    tao.setMaximumFunctionEvaluations(1_000_000)
    tao.setMonitor(stop_when_done)
    tao.setFromOptions()
    began = time.process_time()
    try:
        tao.solve(x)
    except PETSc.Error:
        return Timing(math.inf, options)
    seconds = time.process_time() - began - checking
    solved = task.residual(x.array_r) <= task.target
    return Timing(seconds if solved else math.inf, options)


def race(name: str, size: int, method: str | None, rivals: list[str]) -> list[object]:
    """A row of the comparison. A rival is given up once it is slower than the best so far."""
    ours, best = harness.isolated(run_taofw, name, size, method), Timing(math.inf, "")
    for options in rivals:
        theirs = harness.isolated(run_petsc, name, size, options, min(best.seconds, PATIENCE))
        best = theirs if theirs.seconds < best.seconds else best
    return [
        f"{name}, {size}²",
        ours.label if method else f"default ({ours.label})",
        ours.seconds,
        best.seconds,
        best.seconds / ours.seconds,
        f"`{best.label}`",
    ]


def comparisons(size: int, large: int) -> Iterator[list[object]]:
    for name in PROBLEMS:
        for method in ("tron",) if name == "plate" else ("tron", "bqpip"):
            yield race(name, size, method, petsc_settings(method))
    # Each run is long, so only the Newton methods with the strongest preconditioners take part.
    rivals = [
        *petsc_settings("bnls")[1::-1],
        *petsc_settings("tron")[:2],
        petsc_settings("bntr")[1],
    ]
    yield race("plate", large, None, rivals)


def main() -> None:
    quick = harness.parser(__doc__).parse_args().quick
    harness.print_table(
        ["problem", "method", "taofw (s)", "PETSc (s)", "speed-up", "PETSc's best setting"],
        comparisons(*((30, 40) if quick else (200, 500))),
    )


if __name__ == "__main__":
    main()
