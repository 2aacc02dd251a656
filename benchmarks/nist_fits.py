"""NIST's 54 regression fits by `least_squares` and by SciPy, in NIST's units and in others."""

import harness  # isort: skip
import statistics
import warnings

import nist_set
import numpy as np
import scipy.optimize

import taofw

_TUNED = {"x_scale": "jac", "max_nfev": 10_000, **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)}
_ROUNDING = 1e-20  # Lanczos1's sum of squares is below this share of its data's: it is rounding.

SOLVERS = {
    "tao_lm": lambda f, x0, jac: taofw.least_squares(f, x0, jac=jac),
    "tao_dfls": lambda f, x0, jac: taofw.least_squares(f, x0, method="dfls"),
    "SciPy trf": lambda f, x0, jac: scipy.optimize.least_squares(f, x0, jac or "2-point"),
    "SciPy trf, tuned": lambda f, x0, jac: scipy.optimize.least_squares(
        f, x0, jac or "2-point", **_TUNED
    ),
}


def column(name, fits, with_jacobian, verbose):
    verdicts, counts, digits = [], [], []
    for fit in fits:
        calls = []

        def counted(routine, calls=calls):
            return lambda x: calls.append(None) or routine(x)

        with warnings.catch_warnings(action="ignore"):
            jacobian = counted(fit.jacobian) if with_jacobian else None
            result = SOLVERS[name](counted(fit.residual), fit.x0, jacobian)
        verdicts.append(fit.verdict(result.x, result.success))
        counts.append(len(calls))
        data = np.sum((fit.residual_unit * fit.response) ** 2)
        if verdicts[-1] == "right" and "tao" in name and fit.sum_of_squares > _ROUNDING * data:
            digits.append(nist_set.digits(result.standard_errors, fit.deviations))
        if verbose and verdicts[-1] != "right":
            found = nist_set.digits(result.x, fit.certified)
            print(f"{fit.name}: {found:.1f} digits, {len(calls)} calls: {result.message}")
    errors = f"; errors to {min(digits):.1f} digits" if digits else ""
    mean = statistics.geometric_mean(counts)
    return f"{verdicts.count('right')} ({verdicts.count('false')}), {mean:.0f} calls{errors}"


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("folder", help="of NIST's .dat files")
    parser.add_argument("--seed", type=int, default=0, help="of the other units")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--verbose", action="store_true", help="name the fits that are not right")
    given = parser.parse_args()
    fits = nist_set.fits(given.folder)[:: 9 if given.quick else 1]
    cases = [
        (chosen, with_jacobian)
        for chosen in (fits, [fit.in_units(given.seed) for fit in fits])
        for with_jacobian in (True, False)
    ]

    def cells(name):
        for chosen, with_jacobian in cases:
            unused = with_jacobian and name == "tao_dfls"
            yield "" if unused else column(name, chosen, with_jacobian, given.verbose)

    header = ["Jacobian", "Differences", "Other units, Jacobian", "Other units, differences"]
    harness.print_table(
        [f"Right (false successes) of {len(fits)}", *header],
        ([name, *cells(name)] for name in given.solvers),
    )


if __name__ == "__main__":
    main()
