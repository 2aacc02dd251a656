"""The convergence tests and the limits."""

import math

import attrs

from taofw._options.declare import Options, option
from taofw._reasons import Reason

Verdict = tuple[Reason, str]

_FEASIBLE = 1e-8  # The estimate of f - f* means nothing further out than half the digits.


@attrs.frozen
class StoppingOptions(Options):
    """Convergence tests and limits. Setting a tolerance on g or f replaces the default test."""

    accuracy: float | None = option(
        None, "Relative accuracy that the default test asks of x; without it, 1e-7", within="(0, 1)"
    )
    gatol: float | None = option(None, "Converged when gnorm <= gatol", within="[0, inf)")
    grtol: float | None = option(None, "Converged when gnorm <= grtol |f|", within="[0, inf)")
    gttol: float | None = option(None, "Converged when gnorm <= gttol gnorm(x0)", within="[0, inf)")
    fatol: float | None = option(
        None, "Converged when f - f*, estimated by the gap or gnorm², <= fatol", within="[0, inf)"
    )
    frtol: float | None = option(
        None, "Converged when that estimate <= frtol (|f| + 1)", within="[0, inf)"
    )
    catol: float | None = option(
        None, "Convergence also needs cnorm <= catol, or the test of crtol", within="[0, inf)"
    )
    crtol: float | None = option(
        None, "Convergence also needs cnorm <= crtol times its largest value", within="[0, inf)"
    )
    fmin: float | None = option(None, "Converged when f <= fmin")
    steptol: float = option(
        0.0,
        "Converged when the trust-region radius, or else the step's norm, < steptol",
        within="[0, inf)",
        aliases=("tao_trtol",),
    )
    max_its: int = option(10_000, "Most iterations", within="[0, inf)", aliases=("tao_max_it",))
    max_funcs: int | None = option(None, "Most function evaluations", within="[1, inf)")
    max_time: float | None = option(
        None, "Seconds after which no further iteration starts", within="[0, inf]"
    )

    @property
    def by_default(self) -> bool:
        on_gradient = (self.gatol, self.grtol, self.gttol) != (None, None, None)
        return not (on_gradient or self.fatol or self.frtol)


@attrs.define
class Measures:
    """The numbers that the tests look at."""

    fun: float = math.nan
    gnorm: float = math.nan
    cnorm: float = 0.0
    gap: float = math.nan
    reach: float = math.inf
    """The radius, or the norm of the last step."""
    first_gnorm: float = math.nan
    first_extent: float = math.nan
    """The largest magnitude in x0."""
    largest_cnorm: float = 0.0


def beside_any_test(options: StoppingOptions, now: Measures) -> Verdict | None:
    if options.fmin is not None and now.fun <= options.fmin:
        return Reason.CONVERGED_MINF, f"f <= {options.fmin:g} (-tao_fmin)"
    if now.reach < options.steptol:
        return Reason.CONVERGED_TRTOL, f"the radius or step is < {options.steptol:g} (-tao_steptol)"
    return None


def sufficient_gnorm(options: StoppingOptions, first_gnorm: float) -> float:
    """A gnorm that meets the tolerances; zero if none is known."""
    return max(options.gatol or 0.0, (options.gttol or 0.0) * first_gnorm)


def feasible_enough(options: StoppingOptions, now: Measures, unless_set: float) -> bool:
    if not (options.catol or options.crtol):
        return now.cnorm <= unless_set
    return now.cnorm <= max(options.catol or 0.0, (options.crtol or 0.0) * now.largest_cnorm)


def meets_tolerance(options: StoppingOptions, now: Measures) -> Verdict | None:
    if now.gnorm == 0:
        return Reason.CONVERGED_ATOL, "gnorm is zero"
    if options.gatol and now.gnorm <= options.gatol:
        return Reason.CONVERGED_ATOL, f"gnorm <= {options.gatol:g}"
    if options.gttol and now.gnorm <= options.gttol * now.first_gnorm:
        return Reason.CONVERGED_RTOL, f"gnorm <= {options.gttol:g} gnorm(x0)"
    if options.grtol and now.gnorm <= options.grtol * abs(now.fun):
        return Reason.CONVERGED_RTOL, f"gnorm <= {options.grtol:g} |f|"
    if (options.fatol or options.frtol) and feasible_enough(options, now, _FEASIBLE):
        error = now.gnorm * now.gnorm if math.isnan(now.gap) else now.gap
        if options.fatol and error <= options.fatol:
            return Reason.CONVERGED_ATOL, f"estimated f - f* <= {options.fatol:g}"
        if options.frtol and error <= options.frtol * (abs(now.fun) + 1):
            return Reason.CONVERGED_RTOL, f"estimated f - f* <= {options.frtol:g} (|f| + 1)"
    return None
