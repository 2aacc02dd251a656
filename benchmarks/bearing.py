"""The journal bearing, torsion and a 3-D obstacle: taofw beside PETSc's GPCG at its best.

Every run has a process of its own and starts at the projection of zero. It must bring the
projected gradient, computed here, to 1e-6 of its first norm. Times include all set-up but
building the matrix and loading the libraries. What taofw takes, once a process, to load numba
and its cached kernels is shown apart, with the speed-up that is left if that counts too.
A time under 10 s is the median of five. At full size the peer runs with ICC(0) and ICC(2), for
about a quarter of an hour; --gamg adds GAMG, which is slower, and --no-peer leaves the peer out.
"""

import harness  # isort: skip

import time
from typing import NamedTuple

import numpy as np

RTOL = 1e-6
PEER_CHOICES = {"ICC(0)": "icc", "ICC(2)": "icc -pc_factor_levels 2", "GAMG": "gamg"}


class Case(NamedTuple):
    label: str
    problem: str
    size: int
    arguments: dict


class Run(NamedTuple):
    seconds: float
    iterations: int
    residual: float
    minimum: float
    gigabytes: float
    loading: float = 0.0
    products: float = 0.0
    """The solve's time, in products of the matrix with a vector."""


def bearing(size, eccentricity):
    label = f"bearing {size}², ε = {eccentricity}"
    return Case(label, "bearing", size, {"eccentricity": eccentricity})


def build(case):
    import taofw.problems

    return getattr(taofw.problems, case.problem)(case.size, **case.arguments)


def start(app):
    return np.clip(np.zeros_like(app.linear_term), app.lower, app.upper)


def judged(app, x, seconds, iterations):
    gigabytes, first = harness.peak_gigabytes(), start(app)
    gradients = [app.matrix @ point + app.linear_term for point in (first, x)]
    before, after = (
        harness.projected_gradient_norm(point, gradient, app.lower, app.upper)
        for point, gradient in zip((first, x), gradients, strict=True)
    )
    if not after <= RTOL * before:
        raise RuntimeError(f"the residual is {after / before:.2e} of the first")
    minimum = 0.5 * x @ (gradients[1] + app.linear_term)
    return Run(seconds, iterations, after / before, minimum, gigabytes)


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def ours(case, options):
    import taofw

    def solve(app, options):
        bounds = {"lower": app.lower, "upper": app.upper}
        return taofw.solve_qp(app.matrix, app.linear_term, **bounds, rtol=RTOL, options=options)

    _, loading = timed(solve, build(case._replace(size=10)), options or "-tao_method multilevel")
    app = build(case)
    result, seconds = timed(solve, app, options)
    run = judged(app, result.x, seconds, result.nit)
    product = np.median([timed(app.matrix.dot, result.x)[1] for _ in range(9)])
    return run._replace(loading=loading, products=seconds / product)


def compile_kernels(choices):
    """Fill the cache, which on a new installation takes some seconds."""
    for problem in ("bearing", "torsion", "obstacle"):
        for options in choices:
            ours(Case("", problem, 10, {}), options)


def peer(case, choice):
    preconditioner = PEER_CHOICES[choice]
    options = f"-ksp_type cg -ksp_rtol 1e-2 -pc_type {preconditioner}"
    PETSc, app = harness.petsc(), build(case)
    matrix = harness.petsc_matrix(app.matrix)
    PETSc.Options().insertString(options)

    def vector(values, absent=0.0):
        vec = matrix.createVecLeft()
        vec.array[:] = absent if values is None else values
        return vec

    def objective(tao, x, gradient):
        matrix.multAdd(x, linear, gradient)
        return 0.5 * (x.dot(gradient) + x.dot(linear))

    def solve():
        tao = PETSc.TAO().create(PETSc.COMM_SELF)
        tao.setType("gpcg")
        tao.setObjectiveGradient(objective, x.duplicate())
        tao.setHessian(lambda *arguments: None, matrix)
        tao.setVariableBounds(*bounds)
        tao.setTolerances(gatol=0.0, grtol=0.0, gttol=RTOL)
        tao.setMaximumIterations(10_000)
        tao.setFromOptions()
        tao.getKSP().setFromOptions()
        tao.solve(x)
        assert tao.getKSP().getPC().getType() == preconditioner.split()[0]
        return tao.getIterationNumber()

    x, linear = vector(start(app)), vector(app.linear_term)
    bounds = vector(app.lower, PETSc.NINFINITY), vector(app.upper, PETSc.INFINITY)
    iterations, seconds = timed(solve)
    return judged(app, x.array, seconds, iterations)


def measured(solver, case, choice=""):
    return harness.median_run(lambda: harness.isolated(solver, case, choice), lambda r: r.seconds)


def ranked(solver, case, choices):
    runs = {choice: measured(solver, case, choice) for choice in choices}
    return sorted(runs.items(), key=lambda item: item[1].seconds)


def beside_peer(case, run, preconditioners):
    if not preconditioners:
        return "", "", "", ""
    rivals = ranked(peer, case, preconditioners)
    _, rival = rivals[0]
    gains = (rival.seconds / run.seconds, rival.seconds / (run.seconds + run.loading))
    times = "; ".join(f"{each.seconds:.3g} {name}" for name, each in rivals)
    return times, rival.iterations, *gains


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--no-peer", action="store_true", help="run taofw alone")
    parser.add_argument("--gamg", action="store_true", help="try GAMG at full size too")
    chosen = parser.parse_args()
    small, large, square, cube = (100, 400, 200, 30) if chosen.quick else (400, 1600, 800, 100)
    peers = () if chosen.no_peer else tuple(PEER_CHOICES)
    peer_columns = ["PETSc, s", "its iterations", "speed-up", "with loading"]
    gpcg = [f"-tao_method gpcg -tao_gpcg_pc_type {name}" for name in ("icc", "amg")]
    harness.isolated(compile_kernels, ["-tao_method multilevel", *gpcg])

    cases = [(bearing(large, e), peers[: 2 + chosen.gamg]) for e in (0.1, 0.9)]
    cases.append((Case(f"torsion {square}²", "torsion", square, {}), peers))
    cases.append((Case(f"obstacle {cube}³", "obstacle", cube, {"dimensions": 3}), peers))
    runs = {}

    def default_rows():
        for case, preconditioners in cases:
            run = runs[case.label] = measured(ours, case)
            own = (f"{run.minimum:.10f}", run.iterations, run.seconds, run.loading, run.gigabytes)
            yield case.label, *own, *beside_peer(case, run, preconditioners)

    print("solve_qp's default:\n")
    columns = ["problem", "minimum", "iterations", "time, s", "loading, s", "peak GB"]
    harness.print_table(columns + peer_columns, default_rows())

    def scaling_rows():
        for eccentricity in (0.1, 0.9):
            low = measured(ours, bearing(small, eccentricity))
            high = runs[bearing(large, eccentricity).label]
            cost = (round(low.products), round(high.products))
            yield eccentricity, low.seconds, high.seconds, high.seconds / low.seconds, *cost

    print("Growth with 16 times the unknowns:\n")
    columns = ["ε", f"{small}², s", f"{large}², s", "ratio"]
    columns += [f"{size}², in products" for size in (small, large)]
    harness.print_table(columns, scaling_rows())

    def gpcg_rows():
        for case in (bearing(small, 0.1), bearing(small, 0.9)):
            options, run = ranked(ours, case, gpcg)[0]
            own = (f"{run.seconds:.3g} ({options.split()[-1]})", run.loading, run.iterations)
            yield case.label, *own, *beside_peer(case, run, peers)

    print("tao_gpcg with its best preconditioner:\n")
    columns = ["problem", "time, s", "loading, s", "iterations", *peer_columns]
    harness.print_table(columns, gpcg_rows())


if __name__ == "__main__":
    main()
