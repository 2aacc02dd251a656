"""Run every applicable method over the CUTEst set at its default tolerances, and look for faults.

A fault is an exception, a warning, an evaluation outside the box by a feasible method, a result
whose values are not those of its x, or a success that the rule of cutest.py refutes. Where no
floating-point x near the answer could meet that rule, as the Hessian shows, the success is listed
and stands.
"""

import harness  # isort: skip

import collections
import concurrent.futures
import functools
import multiprocessing
import warnings

import numpy as np
from cutest_set import Case, all_names, load

import taofw

UNCONSTRAINED = ("tao_nm", "tao_lmvm", "tao_cg", "tao_nls", "tao_ntr")
MINIMIZERS = (*UNCONSTRAINED, "tao_blmvm", "tao_tron", "tao_kt")
QUADRATIC = ("tao_gpcg", "tao_bqpip", "tao_multilevel")
INFEASIBLE = ("tao_kt",)
AUTOMATIC = ("automatic", "automatic-no-hessian")


def is_at_rounding_floor(case: Case, x: np.ndarray, fun: float, gradient: np.ndarray) -> bool:
    """Whether one ulp of x changes the gradient by more than is left of it, and f by nothing."""
    ulp = np.spacing(np.abs(x))
    left = np.where(np.abs(gradient) > np.abs(case.hess(x)) @ ulp, gradient, 0.0)
    level = np.abs(gradient - left) @ ulp <= 4 * np.spacing(abs(fun))
    return bool(level and case.residual(x, left) <= case.target)


def examine(case: Case, method: str, options: str) -> tuple[str, str]:
    """The reason with which the method ended, and its fault if it has one."""
    strays = []

    def watched(function):
        def call(x):
            if not case.contains(x):
                strays.append(x)
            return function(x)

        return call

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = taofw.minimize(
                watched(case.fun),
                case.x0,
                jac=watched(case.grad),
                hess=None if method == "automatic-no-hessian" else watched(case.hess),
                lower=case.lower,
                upper=case.upper,
                method=None if method in AUTOMATIC else method,
                options=options,
            )
        except Exception as error:
            return "exception", repr(error)
    fun, gradient = case.fun(result.x), case.grad(result.x)
    excess = case.residual(result.x, gradient) / case.target
    unproven = result.success and not excess <= 1
    if unproven and is_at_rounding_floor(case, result.x, fun, gradient):
        unproven = False
        print(f"{method} on {case.source.name}: {excess:.1e} x target, at the floor", flush=True)
    faults = {
        f"warned: {caught and caught[0].message}": bool(caught),
        "evaluated outside the box": bool(strays) and method not in INFEASIBLE,
        "fun is not f(x)": not np.isclose(result.fun, fun, rtol=1e-12, atol=0, equal_nan=True),
        "x is worse than the start": fun > case.f0 + 1e-12 * abs(case.f0),
        f"success ({result.message}) at {excess:.1e} x target": unproven,
    }
    return result.reason.name, "; ".join(fault for fault, found in faults.items() if found)


def audit(name: str, methods: list[str], seed: int, options: str) -> dict[str, tuple[str, str]]:
    case = load(name, seed)
    applicable = [m for m in methods if not (case.bounded and m in UNCONSTRAINED)]
    return {method: examine(case, method, options) for method in applicable}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=[*AUTOMATIC, *MINIMIZERS, *QUADRATIC])
    parser.add_argument("--problems", nargs="+", default=all_names())
    parser.add_argument(
        "--options",
        default="-tao_max_funcs 1000",
        help="the evaluations are slow Python, so by default they are limited to 1,000",
    )
    parser.add_argument("--seed", type=int, default=0, help="above 0: move the starts")
    parser.add_argument("--jobs", type=int, default=1, help="processes; nothing here is timed")
    arguments = parser.parse_args()
    names = arguments.problems[:: 20 if arguments.quick else 1]
    work = functools.partial(
        audit, methods=arguments.methods, seed=arguments.seed, options=arguments.options
    )
    endings = {method: collections.Counter() for method in arguments.methods}
    faults = collections.Counter()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, mp_context=context) as pool:
        for name, findings in zip(names, pool.map(work, names), strict=True):
            for method, (reason, fault) in findings.items():
                endings[method]["success" if reason.startswith("CONVERGED") else reason] += 1
                faults[method] += bool(fault)
                if fault:
                    print(f"{method} on {name}: {fault}", flush=True)
    harness.print_table(
        ["method", "problems", "success", "faults", "other endings"],
        [
            [
                method,
                counts.total(),
                counts.pop("success", 0),
                faults[method],
                ", ".join(f"{n} {r.removeprefix('DIVERGED_')}" for r, n in counts.most_common()),
            ]
            for method, counts in endings.items()
        ],
    )
    raise SystemExit(bool(faults.total()))


if __name__ == "__main__":
    main()
