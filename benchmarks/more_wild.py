"""Data profiles on Moré and Wild's 53 problems: tao_dfls beside DFO-LS and PETSc's pounders.

A problem is solved at the level τ once a solver has evaluated a point whose true sum of squares is
within τ of the way from the start's to the least that any solver found. It needs `dfo-ls`.
"""

import harness  # isort: skip
import contextlib
import itertools
import multiprocessing
import pickle
import warnings
from pathlib import Path

import numpy as np
from more_wild_set import PROBLEMS

import taofw

_LEVELS = (1e-1, 1e-3, 1e-5, 1e-7)
_BUDGET = 25  # Times n + 1 evaluations.
_NOISE = 1e-3  # Relative, as in Moré and Wild's.


def _wild(x, r, random):
    one, two, most = (np.linalg.norm(x, order) for order in (1, 2, np.inf))
    wave = 0.9 * np.sin(100 * one) * np.cos(100 * most) + 0.1 * np.cos(two)
    return r * np.sqrt(1 + _NOISE * wave * (4 * wave * wave - 3))


KINDS = {
    "smooth": lambda x, r, random: r,
    "deterministic noise": _wild,
    "random noise": lambda x, r, random: r * (1 + random.uniform(-_NOISE, _NOISE, r.size)),
    "additive noise": lambda x, r, random: r + random.normal(0, _NOISE, r.size),
}


def ours(residual, x0, size, budget):
    taofw.least_squares(residual, x0, method="dfls", options={"tao_max_funcs": budget})


def dfols(residual, x0, size, budget, noisy=False):
    import dfols

    np.random.seed(0)
    dfols.solve(residual, x0, maxfun=budget, rhoend=1e-12, objfun_has_noise=noisy, do_logging=False)


def pounders(residual, x0, size, budget):
    petsc = harness.petsc("-tao_pounders_subsolver_tao_max_it 50")
    x, r = petsc.Vec().createWithArray(x0.copy()), petsc.Vec().createSeq(size)
    tao = petsc.TAO().create(petsc.COMM_SELF)
    tao.setType("pounders")
    tao.setResidual(lambda tao, x, out: out.setArray(residual(x.array_r.copy())), r)
    tao.setTolerances(0.0, 0.0, 0.0)
    tao.setMaximumFunctionEvaluations(budget)
    with contextlib.suppress(petsc.Error):  # It gives up at an infinite value.
        tao.solve(x)


SOLVERS = {
    "tao_dfls": ours,
    "DFO-LS": dfols,
    "DFO-LS, told of noise": lambda *arguments: dfols(*arguments, noisy=True),
    "pounders": pounders,
}


def least_value(solver, kind, function, x0, seed):
    """The least true sum of squares within the budget."""
    values = multiprocessing.RawArray("d", [np.inf] * _BUDGET * (x0.size + 1))
    random, calls = np.random.default_rng(seed), itertools.count()

    def residual(x):
        r = function(x)
        if (call := next(calls)) < len(values):
            values[call] = np.sum(r**2)
        return KINDS[kind](x, r, random)

    def run():
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            SOLVERS[solver](residual, x0, function(x0).size, len(values))

    if solver == "pounders":  # It crashes on some problems; what it had found until then counts.
        child = multiprocessing.get_context("fork").Process(target=run)
        child.start()
        child.join()
    else:
        run()
    return np.nanmin(values)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the random noise")
    parser.add_argument("--cache", type=Path, help="a file in which to keep the peers' results")
    given = parser.parse_args()
    problems = PROBLEMS[:: 13 if given.quick else 1]
    known = pickle.loads(given.cache.read_bytes()) if given.cache and given.cache.exists() else {}
    for kind in KINDS:
        for solver in SOLVERS:
            key = solver, kind, given.seed, given.quick
            is_idle = kind == "smooth" and "noise" in solver
            if not is_idle and (solver == "tao_dfls" or key not in known):
                known[key] = np.array(
                    [least_value(solver, kind, f, x0, given.seed) for _, f, x0 in problems]
                )
            if given.cache:
                given.cache.write_bytes(pickle.dumps(known))
    known = {key[:2]: v for key, v in known.items() if key[2:] == (given.seed, given.quick)}
    first = np.array([np.sum(function(x0) ** 2) for _, function, x0 in problems])
    least = np.min(list(known.values()), axis=0)
    harness.print_table(
        [f"Solved of {len(problems)}", "Solver", *(f"τ = {level:g}" for level in _LEVELS)],
        (
            [kind, solver, *(np.sum(values <= least + t * (first - least)) for t in _LEVELS)]
            for (solver, kind), values in known.items()
        ),
    )


if __name__ == "__main__":
    main()
