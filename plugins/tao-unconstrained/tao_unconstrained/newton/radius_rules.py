"""The manual's rules for the trust-region radius, each with its constants as options.

tao_nls and tao_ntr each have them `under` a prefix of their own.
"""

import bisect
import functools
import math
from typing import Literal, TypeVar, cast

import attrs

from taofw.plugin import Options, option

GroupT = TypeVar("GroupT", bound=Options)

_POSITIVE, _SHARE, _GROWTH = "(0, inf)", "(0, 1)", "[1, inf)"


class TieredRule(Options):
    """Four thresholds, then five factors: where a score lies picks the factor on the radius."""

    def check(self) -> None:
        names = list(attrs.fields_dict(type(self)))
        self.require_ascending(*names[:4])
        self.require_ascending(*names[4:])

    def next_radius(self, radius: float, norm: float, score: float) -> float:
        """After a step of length `norm`; NaN is the worst score."""
        values: tuple[float, ...] = attrs.astuple(self)
        tier = 0 if math.isnan(score) else bisect.bisect_right(values[:4], score)
        factor = values[4 + tier]
        if tier < 2:
            return factor * min(radius, norm)
        return factor * radius if tier == 2 else max(radius, factor * norm)


class InterpolationRule(Options):
    """Finds where the model would be off by the share theta (Sartenaer 1997).

    Along the step, f is taken to be the parabola with its two values and its first slope.
    """

    def check(self) -> None:
        names = list(attrs.fields_dict(type(self)))
        for pair in (names[:2], names[2:4], names[4:6]):
            self.require_ascending(*pair)

    def factor(self, descent: float, predicted: float, actual: float, misfit: float) -> float:
        """For a step d with `descent` = -gᵀd, whose reduction is off by the share `misfit`."""
        mu1, mu2, gamma1, gamma2, gamma3, gamma4, theta = map(float, attrs.astuple(self))
        if not math.isfinite(actual + misfit):
            return gamma1
        s = theta * descent
        below = (s + (1 - theta) * predicted - actual, s - (1 + theta) * predicted + actual)
        candidates = [s / value if value else math.inf for value in below]
        larger = max(candidates)
        if misfit <= mu1:
            return gamma3 if larger < 1 else min(larger, gamma4)
        if misfit <= mu2:
            return min(max(larger, gamma2), gamma3)
        shrinking = [value for value in candidates if gamma1 <= value < 1]
        return max(shrinking, default=gamma1 if larger < 1 else gamma2)


@attrs.frozen
class StartChoice(Options):
    """The first radius, with the KSPs stcg and gltr."""

    init_type: Literal["constant", "direction", "interpolation"] = option(
        "interpolation", "-tao_trust0, the length of the first Newton step, or found by probing f"
    )


@attrs.frozen
class InterpolationStart(InterpolationRule):
    """The first radius, with stcg or gltr and the init_type interpolation."""

    mu1_i: float = option(0.35, "Largest misfit of a very good model", within=_POSITIVE)
    mu2_i: float = option(0.5, "Largest misfit of a good model", within=_POSITIVE)
    gamma1_i: float = option(0.0625, "Least factor for a poor model", within=_SHARE)
    gamma2_i: float = option(0.5, "Least factor for a good model", within=_SHARE)
    gamma3_i: float = option(2.0, "Largest factor for a good model", within=_GROWTH)
    gamma4_i: float = option(5.0, "Largest factor for a very good model", within=_GROWTH)
    theta_i: float = option(0.25, "The misfit to aim at", within=_SHARE)


@attrs.frozen
class InterpolationUpdate(InterpolationRule):
    """The next radius, with stcg or gltr and the update_type interpolation."""

    mu1: float = option(0.1, "Largest shortfall of a very good step", within=_SHARE)
    mu2: float = option(0.5, "Largest shortfall of a good step", within=_SHARE)
    gamma1: float = option(0.25, "Least factor after a poor step", within=_SHARE)
    gamma2: float = option(0.5, "Factor between those for poor and good steps", within=_SHARE)
    gamma3: float = option(2.0, "Largest factor after a good step", within=_GROWTH)
    gamma4: float = option(4.0, "Largest factor after a very good step", within=_GROWTH)
    theta: float = option(0.05, "The misfit to aim at", within=_SHARE)

    def next_radius(
        self, radius: float, norm: float, descent: float, predicted: float, actual: float
    ) -> float:
        """After a step of length `norm`. Doing better than predicted counts as agreement."""
        misfit = 1 - actual / predicted if predicted > 0 else math.inf
        factor = self.factor(descent, predicted, actual, misfit)
        if misfit > self.mu2:
            return min(factor, self.gamma2) * min(radius, norm)
        return factor * min(radius, norm) if factor < 1 else max(radius, factor * norm)


@attrs.frozen
class ReductionUpdate(TieredRule):
    """The next radius, with stcg or gltr and the update_type reduction."""

    eta1: float = option(
        1e-4, "Actual over predicted fall below which alpha1 applies", within=_SHARE
    )
    eta2: float = option(0.25, "Ratio below which alpha2 applies", within=_POSITIVE)
    eta3: float = option(0.5, "Ratio below which alpha3 applies", within=_POSITIVE)
    eta4: float = option(0.9, "Ratio below which alpha4 applies, else alpha5", within=_POSITIVE)
    alpha1: float = option(0.25, "New radius: alpha1 min(radius, ‖d‖)", within=_SHARE)
    alpha2: float = option(0.5, "New radius: alpha2 min(radius, ‖d‖)", within=_POSITIVE)
    alpha3: float = option(1.0, "New radius: alpha3 radius", within=_POSITIVE)
    alpha4: float = option(2.0, "New radius: max(radius, alpha4 ‖d‖)", within=_POSITIVE)
    alpha5: float = option(4.0, "New radius: max(radius, alpha5 ‖d‖)", within=_POSITIVE)


@attrs.frozen
class StepUpdate(TieredRule):
    """The next radius, with stcg or gltr and the update_type step."""

    prefix = "tao_nls"

    nu1: float = option(0.25, "Step length below which omega1 applies", within=_POSITIVE)
    nu2: float = option(0.5, "Step length below which omega2 applies", within=_POSITIVE)
    nu3: float = option(1.0, "Step length below which omega3 applies", within=_POSITIVE)
    nu4: float = option(1.25, "Length below which omega4 applies, else omega5", within=_POSITIVE)
    omega1: float = option(0.25, "New radius: omega1 min(radius, ‖d‖)", within=_SHARE)
    omega2: float = option(0.5, "New radius: omega2 min(radius, ‖d‖)", within=_POSITIVE)
    omega3: float = option(1.0, "New radius: omega3 radius", within=_POSITIVE)
    omega4: float = option(2.0, "New radius: max(radius, omega4 ‖d‖)", within=_POSITIVE)
    omega5: float = option(4.0, "New radius: max(radius, omega5 ‖d‖)", within=_POSITIVE)


def under(prefix: str, group: type[GroupT]) -> type[GroupT]:
    """The options of `group`, named with `prefix`."""
    return cast(type[GroupT], _subclass(prefix, cast(type, group)))


def shared_groups(prefix: str) -> tuple[type[Options], ...]:
    groups = (StartChoice, InterpolationStart, ReductionUpdate, InterpolationUpdate)
    return tuple(_subclass(prefix, group) for group in groups)


@functools.cache
def _subclass(prefix: str, group: type) -> type:
    members = {"prefix": prefix, "__doc__": group.__doc__, "__module__": __name__}
    return type(group.__name__, (group,), members)
