"""`minimize` at its defaults on the sums of squares of NIST's 54 regression fits."""

import harness  # isort: skip

import statistics

import nist_set
import numpy as np

import taofw


def solve(fit: nist_set.Fit, with_gradient: bool, method: str | None) -> taofw.Result:
    def squares(x):
        residual = fit.residual(x)
        return residual @ residual

    def gradient(x):
        return 2 * fit.residual(x) @ fit.jacobian(x)

    with np.errstate(all="ignore"):
        return taofw.minimize(
            squares, fit.x0, jac=gradient if with_gradient else None, method=method
        )


def column(fits: list[nist_set.Fit], with_gradient: bool, method: str | None) -> list[object]:
    results = [solve(fit, with_gradient, method) for fit in fits]
    verdicts = [fit.verdict(r.x, r.success) for fit, r in zip(fits, results, strict=True)]
    missed = [
        f"{fit.name}{' (FALSE)' * (verdict == 'false')}"
        for fit, verdict in zip(fits, verdicts, strict=True)
        if verdict != "right"
    ]
    calls = statistics.geometric_mean(result.nfev for result in results)
    return [verdicts.count("right"), verdicts.count("false"), round(calls), ", ".join(missed)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("folder", help="holds NIST's .dat files")
    parser.add_argument("--seed", type=int, default=0, help="of the other units")
    parser.add_argument("--method")
    arguments = parser.parse_args()
    fits = nist_set.fits(arguments.folder)[:: 9 if arguments.quick else 1]
    sets = {"NIST's": fits, "Other": [fit.in_units(arguments.seed) for fit in fits]}
    harness.print_table(
        ["units", "gradient", f"right of {len(fits)}", "false successes", "evaluations", "missed"],
        (
            [units, "given" if given else "differences", *column(chosen, given, arguments.method)]
            for units, chosen in sets.items()
            for given in (True, False)
        ),
    )


if __name__ == "__main__":
    main()
