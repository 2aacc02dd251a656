"""Count the CUTEst problems with constraints that taofw and its peers solve at their defaults.

A problem is solved if, within 500 iterations, the returned x violates nothing by over 1e-6, and
nonnegative multipliers for the constraints within 1e-4 of active leave the Lagrangian's gradient
under 1e-5 max(1, ‖g‖∞). The list of problems is a file with one name a line. IPOPT also runs
with the tighter settings that this rule calls for.
"""

import harness  # isort: skip

import json
import logging
import statistics
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
from constrained_set import FEASIBLE, STATIONARY, Case, load, pose, read_names

import taofw

ITERATIONS = 500
_BY_DEFAULT = [name + end for end in ("+hessian", "") for name in ("taofw", "ipopt", "ipopt-tight")]
SOLVERS = (*_BY_DEFAULT, "slsqp")
# By default IPOPT widens each limit by 1e-8 of its size, which the rule counts as a violation.
TIGHT = {"tol": 1e-10, "bound_relax_factor": 0.0}
Ending = tuple[np.ndarray, bool, str]


def run_taofw(case: Case, hessian: bool, options: str) -> Ending:
    curvature = {"hess": case.curvature} if hessian else {}
    result = taofw.minimize(
        case.fun,
        case.x0,
        jac=case.grad,
        hess=case.hess if hessian else None,
        bounds=scipy.optimize.Bounds(*case.bounds),
        constraints=scipy.optimize.NonlinearConstraint(
            case.values, case.lb, 0.0, case.jacobian, **curvature
        ),
        options=f"-tao_max_its {ITERATIONS} {options}",
    )
    return result.x, result.success, f"{result.reason.name} after {result.nit}"


def run_ipopt(case: Case, hessian: bool, options: dict[str, float]) -> Ending:
    import cyipopt

    triangle = np.tril_indices(case.x0.size)

    class Routines:
        objective, gradient, constraints = map(staticmethod, (case.fun, case.grad, case.values))
        jacobian = staticmethod(lambda x: case.jacobian(x).ravel())

    if hessian:
        Routines.hessian = staticmethod(
            lambda x, y, weight: (weight * case.hess(x) + case.curvature(x, y))[triangle]
        )
    lb = case.lb
    problem = cyipopt.Problem(
        case.x0.size, lb.size, Routines(), *case.bounds, lb, np.zeros_like(lb)
    )
    for name, value in {"print_level": 0, "sb": "yes", "max_iter": ITERATIONS, **options}.items():
        problem.add_option(name, value)
    x, info = problem.solve(case.x0)
    return x, info["status"] in (0, 1), f"status {info['status']}"


def run_slsqp(case: Case) -> Ending:
    result = scipy.optimize.minimize(
        case.fun,
        case.x0,
        jac=case.grad,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*case.bounds),
        constraints=scipy.optimize.NonlinearConstraint(case.values, case.lb, 0.0, case.jacobian),
        options={"ftol": 1e-12, "maxiter": ITERATIONS},
    )
    return result.x, bool(result.success), result.message


def attempt(case: Case, solver: str, options: str = "") -> dict:
    hessian = solver.endswith("+hessian")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if solver.startswith("taofw"):
            x, success, ending = run_taofw(case, hessian, options)
        elif solver.startswith("ipopt"):
            x, success, ending = run_ipopt(case, hessian, TIGHT if "tight" in solver else {})
        else:
            x, success, ending = run_slsqp(case)
        violation, slope = map(float, case.errors(x))
    return {
        "solved": violation <= FEASIBLE and slope <= STATIONARY,
        "success": success,
        "infeasible": violation > FEASIBLE,
        "calls": case.calls,
        "constraint calls": case.constraint_calls,
        "ending": f"{ending}, violation {violation:.0e}, gradient {slope:.0e}",
    }


def report(outcomes: dict[str, dict[str, dict]], solvers: list[str]) -> None:
    """Calls are geometric means, over the problems that all of the solvers solve."""
    common = [o for o in outcomes.values() if all(o[solver]["solved"] for solver in solvers)]

    def row(solver: str) -> list[object]:
        own = [outcome[solver] for outcome in outcomes.values()]
        return [
            solver,
            sum(o["solved"] for o in own),
            sum(o["solved"] and o["success"] for o in own),
            sum(o["success"] and not o["solved"] for o in own),
            sum(o["success"] and o["infeasible"] for o in own),
            *(
                statistics.geometric_mean([o[solver][kind] for o in common] or [1])
                for kind in ("calls", "constraint calls")
            ),
        ]

    header = ["solver", f"solved of {len(outcomes)}", "with success", "success, not solved"]
    header += ["success, infeasible", f"calls of f on {len(common)}", "of c"]
    harness.print_table(header, map(row, solvers))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("problems", type=Path, help="the list of problems")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=_BY_DEFAULT)
    parser.add_argument("--options", default="", help="for taofw, as --options='-tao_method almm'")
    parser.add_argument("--seed", type=int, default=0, help="above 0: move the starts")
    parser.add_argument("--units", type=float, default=0, help="rescale all by up to 10^±this")
    parser.add_argument("--save", type=Path, help="write every outcome to this JSON file")
    parser.add_argument("--beside", type=Path, nargs="+", default=[], help="add saved outcomes")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # optiprofiler reports each value that is not finite.
    names, outcomes = read_names(arguments.problems)[:: 20 if arguments.quick else 1], {}
    saved = [json.loads(path.read_text()) for path in arguments.beside]
    for name in names:
        source = load(name)
        outcomes[name] = {solver: o for earlier in saved for solver, o in earlier[name].items()}
        for solver in arguments.solvers:
            case = pose(source, arguments.seed, arguments.units)
            outcomes[name][solver] = outcome = attempt(case, solver, arguments.options)
            if solver.startswith("taofw") and not (outcome["solved"] and outcome["success"]):
                print(f"{solver} on {name}: {outcome['ending']}", flush=True)
    if arguments.save:
        arguments.save.write_text(json.dumps(outcomes, indent=1))
    solvers = [solver for solver in SOLVERS if solver in outcomes[names[0]]]
    for title, part in (("All", names), ("1st, 3rd, …", names[::2]), ("2nd, 4th, …", names[1::2])):
        print(f"{title}\n")
        report({name: outcomes[name] for name in part}, solvers)


if __name__ == "__main__":
    main()
