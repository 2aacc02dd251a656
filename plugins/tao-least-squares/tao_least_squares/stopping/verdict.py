"""Whether a point solves a least-squares problem, in any units and at the residuals' precision.

The measure is the offset of Bates and Watts (1981): the part of the residuals that a change of the
free variables can remove, to first order. It must be negligible beside the rest or, once progress
has ended, promise no more than noise would hide. Probes settle what the Jacobian cannot.
"""

from tao_least_squares.residuals import Residuals
from tao_least_squares.stopping.finding import Finding
from tao_least_squares.stopping.noise import follows_ripples, learn_noise
from tao_least_squares.stopping.objections import (
    against_promises,
    against_small_rows,
    against_stationary_point,
)
from tao_least_squares.stopping.stationarity import Stationarity
from taofw.plugin import Point, Vector

_NOISE_LASTS = 4.0  # Noise may shrink with the residuals; a cost this much lower needs a new look.


def examine(problem: Residuals, point: Point, *, stalled: bool) -> Finding:
    """The finding is kept with the point, so asking again costs nothing."""
    problem.complete(point)
    key = "stalled finding" if stalled else "finding"
    if not problem.is_complete(point):
        return Finding(message="the Jacobian is NaN or infinite at x")
    if (known := problem.noted(point, key)) is not None:
        return Finding(*known)
    problem.observe(point)
    finding = _after_stall(problem, point) if stalled else _in_passing(problem, point)
    problem.note(point, **{key: None if finding.retry else tuple(finding)})
    return finding


def better_point(problem: Residuals, point: Point) -> Vector | None:
    """What the test came upon when it last looked at `point` in passing."""
    return Finding(*problem.noted(point, "finding") or ()).lower


def _in_passing(problem: Residuals, point: Point) -> Finding:
    test = Stationarity(problem, point, problem.rounding(point))
    if not test.columns_are_orthogonal():
        return Finding()
    if test.residuals_vanish():
        return against_small_rows(test) or Finding(True, "the residuals are zero up to rounding")
    if problem.sharpen(point):
        return Finding(retry=True)
    if not test.offset_is_negligible():
        return Finding()
    if follows_ripples(problem, point) and learn_noise(problem, point):
        return Finding(retry=True)
    return against_stationary_point(test) or Finding(True, test.summary())


def _after_stall(problem: Residuals, point: Point) -> Finding:
    if problem.sharpen(point):
        return Finding(retry=True)
    memory = problem.memory
    if point.fun < memory.noise_at / _NOISE_LASTS:
        plain = Stationarity(problem, point, problem.rounding(point))
        is_explained = plain.residuals_vanish() or (
            plain.promises_nothing() and not follows_ripples(problem, point)
        )
        if is_explained and (
            (finding := _conclusion(plain, "")).solved or finding.lower is not None
        ):
            return finding
        memory.noise_looks = 0
        if learn_noise(problem, point):
            return Finding(retry=True)
    test = Stationarity(problem, point, problem.noise(point))
    if not (test.residuals_vanish() or test.promises_nothing()) and learn_noise(problem, point):
        return Finding(retry=True)
    noisy = memory.noise is not None
    return _conclusion(test, f", at a noise of {test.noise_level():.0e} in each" * noisy)


def _conclusion(test: Stationarity, noise: str) -> Finding:
    if test.residuals_vanish() or test.residuals_have_faded():
        limit = noise.replace(", at a", "a") or "rounding"
        return against_small_rows(test) or Finding(True, f"the residuals are zero up to {limit}")
    if objection := against_stationary_point(test):
        return objection
    if test.promises_nothing():
        return Finding(True, test.summary() + noise)
    return against_promises(test) or Finding(
        True, f"the cost rises to every side of x, as the residuals curve{noise}"
    )
