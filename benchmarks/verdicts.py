"""The verdicts of the default test on seeded random problems with a known answer.

A success is false if x is further from the answer than 1e-6, and than rounding explains. The last
two columns count successes whose `error` is under a tenth of the true error, and those that have a
Hessian or Jacobian and no `error`.
"""

import harness  # isort: skip

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import families

HEADER = (
    "Family",
    "Problems",
    "Right",
    "Failed",
    "False successes",
    "True error > 10 error",
    "No error",
)


def run(name: str, verbose: bool, options: str | None) -> families.Outcome:
    problem = families.problem(name)
    outcome = families.judge(problem, options=options)
    if verbose and (outcome.verdict != "right" or outcome.understated or outcome.unstated):
        print(f"{name} ({problem.description}): {outcome}", file=sys.stderr, flush=True)
    return outcome


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, help="problems in each family; 100, or 4 if quick")
    parser.add_argument("--family", choices=families.FAMILIES, action="append", help="only these")
    parser.add_argument("--verbose", action="store_true", help="name each that is not right")
    parser.add_argument("--only", metavar="FAMILY:SEED:INDEX", help="solve one problem")
    parser.add_argument("--options", help="for each solve, such as --options=-tao_monitor")
    arguments = parser.parse_args()
    if arguments.only:
        problem = families.problem(arguments.only)
        outcome = families.judge(problem, options=arguments.options)
        print(problem.description, outcome.result, outcome, sep="\n")
        return

    count = arguments.count or (4 if arguments.quick else 100)
    rows = []
    for family in arguments.family or families.FAMILIES:
        names = families.names(family, arguments.seed, count)
        outcomes = [run(name, arguments.verbose, arguments.options) for name in names]
        verdicts = [outcome.verdict for outcome in outcomes]
        rows.append(
            [
                family,
                count,
                *map(verdicts.count, ("right", "failed", "false success")),
                sum(outcome.understated for outcome in outcomes),
                sum(outcome.unstated for outcome in outcomes),
            ]
        )
    harness.print_table(HEADER, rows)


if __name__ == "__main__":
    main()
