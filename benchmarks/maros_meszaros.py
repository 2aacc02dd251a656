"""Maros and Mészáros's convex quadratic programs, by solve_qp and by PIQP at default settings.

    python benchmarks/maros_meszaros.py FOLDER

FOLDER holds the .mat files of the qpbenchmark project. A problem counts as solved if the solver
reports success within 60 CPU s, and the primal residual, the dual residual and the gap are
each within 1e-6 of the size of their own terms (at least 1). In the order of their names, the
problems alternate between the half on which tao_qpip was tuned and the half that was held out.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import harness
import numpy as np
import scipy.io
import scipy.sparse
from scipy.optimize import LinearConstraint

import taofw

_TOLERANCE, _LIMIT, _SHIFT = 1e-6, 60.0, 0.1
_INFINITY = 9e19  # The files write 1e20, some with a few roundings.


class Program(NamedTuple):
    """min ½ xᵀPx + qᵀx with low <= A x <= high and lower <= x <= upper."""

    P: Any
    q: Any
    A: Any
    low: Any
    high: Any
    lower: Any
    upper: Any


class Answer(NamedTuple):
    """At a solution, P x + q + Aᵀy + z = 0."""

    claimed: bool
    x: Any
    y: Any
    z: Any
    iterations: int


class Run(NamedTuple):
    solved: bool
    claimed: bool
    seconds: float
    iterations: int
    errors: tuple[float, float, float]


def load(path: Path) -> Program:
    data = scipy.io.loadmat(path, spmatrix=False)
    q, low, high = (data[name].ravel().astype(float) for name in "qlu")
    low[low < -_INFINITY], high[high > _INFINITY] = -np.inf, np.inf
    P, A = (scipy.sparse.csr_array(data[name], dtype=float) for name in "PA")
    m = A.shape[0] - q.size
    return Program(P, q, A[:m], low[:m], high[:m], low[m:], high[m:])


def by_taofw(p: Program) -> Answer:
    constraint, end = LinearConstraint(p.A, p.low, p.high), time.process_time() + _LIMIT

    def watch(status: Any) -> None:
        if time.process_time() > end:
            raise StopIteration

    r: Any = taofw.solve_qp(
        p.P, p.q, lower=p.lower, upper=p.upper, constraints=constraint, callback=watch
    )
    return Answer(r.success, r.x, r.multipliers[0], r.upper_duals - r.lower_duals, r.nit)


def by_piqp(p: Program) -> Answer:
    import piqp

    solver, equal, csc = piqp.SparseSolver(), p.low == p.high, scipy.sparse.csc_matrix
    equations, ranges = (csc(p.A[equal]), p.low[equal]), (csc(p.A[~equal]), p.low[~equal])
    solver.setup(csc(p.P), p.q, *equations, *ranges, p.high[~equal], p.lower, p.upper)
    claimed, r, y = solver.solve() == piqp.PIQP_SOLVED, solver.result, np.empty(equal.size)
    y[equal], y[~equal] = r.y, r.z_u - r.z_l
    return Answer(claimed, r.x, y, r.z_bu - r.z_bl, r.info.iter)


def errors(p: Program, answer: Answer) -> tuple[float, float, float]:
    """The primal residual, the dual residual and the gap, each relative to its terms."""

    def relative(residual: Any, *terms: Any) -> float:
        size = max(np.abs(term).max(initial=1.0) for term in terms)
        return float(np.abs(residual).max() / size)

    x, values = answer.x, np.concatenate((p.A @ answer.x, answer.x))
    low, high = np.concatenate((p.low, p.lower)), np.concatenate((p.high, p.upper))
    # A multiplier of a limit that does not exist counts as zero.
    duals = np.concatenate((answer.y, answer.z))
    limits = np.where(duals > 0, high, low)
    duals, limits = (np.where(np.isfinite(limits), v, 0.0) for v in (duals, limits))
    forces = p.P @ x, p.q, p.A.T @ duals[: p.low.size], duals[p.low.size :]
    costs = x @ forces[0], p.q @ x, limits @ duals
    return (
        relative(values - np.clip(values, low, high), values),
        relative(sum(forces), *forces),
        relative(sum(costs), *costs),
    )


def run(solver: Any, program: Program) -> Run:
    began = time.process_time()
    answer = solver(program)
    seconds, found = time.process_time() - began, errors(program, answer)
    solved = answer.claimed and all(e <= _TOLERANCE for e in found) and seconds <= _LIMIT
    return Run(solved, answer.claimed, seconds, answer.iterations, found)


def summary(runs: list[Run]) -> tuple[str, int, float]:
    seconds = np.array([r.seconds if r.solved else _LIMIT for r in runs])
    mean = float(np.exp(np.log(seconds + _SHIFT).mean()) - _SHIFT)
    wrong = sum(r.claimed and max(r.errors) > _TOLERANCE for r in runs)
    return f"{sum(r.solved for r in runs)} of {len(runs)}", wrong, mean


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", nargs="+", default=["taofw", "PIQP"])
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.glob("*.mat"))
    if not paths:
        parser.error(f"{arguments.folder} holds no .mat files")
    halves = {path: ("tuned", "held out")[i % 2] for i, path in enumerate(paths)}
    paths = [path for path in paths if not arguments.quick or path.stat().st_size < 10_000]
    solvers = {name: {"taofw": by_taofw, "PIQP": by_piqp}[name] for name in arguments.solvers}
    runs: dict[tuple[str, Path], Run] = {}

    def rows() -> Any:
        for name, solver in solvers.items():
            solver(load(min(paths, key=lambda path: path.stat().st_size)))  # Pays for the imports.
            for path in paths:
                runs[name, path] = r = run(solver, load(path))
                yield path.stem, name, r.solved, r.iterations, r.seconds, *r.errors

    header = ("Problem", "Solver", "Solved", "Iterations", "CPU s", "Primal", "Dual", "Gap")
    harness.print_table(header, rows())
    harness.print_table(
        ("Problems", "Solver", "Solved", "Success claimed, but not solved", "Mean CPU s"),
        (
            (half, name, *summary([runs[name, p] for p in paths if half in (halves[p], "all")]))
            for half in ("tuned", "held out", "all")
            for name in solvers
        ),
    )


if __name__ == "__main__":
    main()
