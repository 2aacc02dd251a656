"""The start H0 of the limited-memory matrix, after Gilbert and Lemaréchal (1989).

With an inner product M, all of this happens in the variables in which M is the identity.
"""

import math
from typing import TypeVar

import attrs
import numpy as np

from taofw._algorithms.quasinewton.options import LbfgsOptions
from taofw._algorithms.quasinewton.pairs import Pairs
from taofw._linalg.kernels import loops_for
from taofw._linalg.space import Vector
from taofw._problem.metric import Metric

ScaleT = TypeVar("ScaleT", float, Vector)


@attrs.define(eq=False)
class Scales:
    """What the scalings remember: H0 = sigma / diagonal, or sigma M⁻¹ if there is no diagonal."""

    sigma: float = 1.0
    diagonal: Vector | None = None
    fits: list[list[float]] = attrs.Factory(list)
    """yᵀM⁻¹y, sᵀy and sᵀMs of the latest pairs."""
    fitted: bool = True
    """False while sigma waits for `refit`."""


class Scaling:
    """The rule that fits H0 to the pairs: "none", "scalar" or "broyden"."""

    def __init__(self, options: LbfgsOptions, metric: Metric) -> None:
        self.options, self.metric, self.kind = options, metric, options.scale_type
        if self.kind == "broyden" and not metric.is_diagonal:
            self.kind = "scalar"
        self._loops = loops_for(metric.space.local_size)

    def measure(self, scales: Scales, s: Vector, y: Vector) -> list[float]:
        """What `update` needs of a new pair: sᵀy, then sᵀ diagonal s or else sᵀMs and yᵀM⁻¹y."""
        metric = self.metric
        if scales.diagonal is not None:
            local = self._loops.curvatures(s, y, scales.diagonal)
        elif self.kind == "none":
            local = (s.dot(y),)
        else:  # sᵀMs is wrong for an M that is not diagonal, but then nothing uses it.
            weighted = s if metric.weights is None else s * metric.weights
            local = s.dot(y), s.dot(weighted), y.dot(metric.riesz(y))
        sums: list[float] = metric.space.sum_each(local).tolist()
        return sums

    def update(self, scales: Scales, pairs: Pairs, sums: list[float]) -> None:
        """Learn from the newest pair."""
        if self.kind == "broyden":
            self._update_broyden(scales, pairs, sums)
        elif self.kind == "scalar":
            self._update_scalar(scales, *sums)

    def refit(self, scales: Scales, pairs: Pairs, squares: Vector) -> None:
        """Set sigma from yᵀ diagonal⁻¹ y of each pair, which a solve finds in passing."""
        yy = ys = 0.0
        for row in pairs.latest(self.options.rescale_history):
            yy += squares.item(row)
            ys += pairs.curvatures.item(row)
        scales.sigma, scales.fitted = _ratio(ys, yy), True

    def _update_scalar(self, scales: Scales, sy: float, ss: float, yy: float) -> None:
        """H0 = sigma M⁻¹, with sigma fit to the latest secant equations."""
        options, first = self.options, not scales.fits
        scales.fits.append([yy, sy, ss])
        del scales.fits[: -min(options.scalar_history, options.vectors)]
        sigma = _fit(options.scalar_alpha, *map(sum, zip(*scales.fits, strict=True)))
        scales.sigma = sigma if first else float(_limited(options, sigma, scales.sigma))

    def _update_broyden(self, scales: Scales, pairs: Pairs, sums: list[float]) -> None:
        """H0 is the reciprocal of the diagonal of a Broyden update, times a factor."""
        options, weights = self.options, self.metric.weights
        unit = 1.0 if weights is None else weights
        limited = options.limit_type != "none" and scales.diagonal is not None
        if scales.diagonal is None:
            scales.diagonal = np.full(self.metric.space.local_size, unit)
            scales.sigma = _ratio(sums[0], sums[2])
        diagonal, sigma = scales.diagonal, scales.sigma
        previous = sigma * unit / diagonal if limited else None
        scales.sigma = (
            self._factor(diagonal, pairs) / sigma if options.rescale_type == "gl" else 1.0
        )
        self._update_diagonal(diagonal, sigma, pairs, sums[0], sums[1] / sigma)
        if options.rescale_type == "scalar":
            if options.rescale_alpha == 1 and options.rescale_beta == 0.5 and not limited:
                scales.fitted = False
            else:
                scales.sigma = self._factor(diagonal, pairs)
        if previous is not None:
            start = _limited(options, scales.sigma * unit / diagonal, previous)
            scales.sigma, scales.diagonal = 1.0, unit / start

    def _update_diagonal(
        self, diagonal: Vector, sigma: float, pairs: Pairs, sy: float, sBs: float
    ) -> None:
        """Write the diagonal of (1 - phi) BFGS(B) + phi DFP(B), for B = diagonal / sigma."""
        phi, row, keep = self.options.broyden_phi, pairs.newest, 1 / sigma
        if not 0 < sBs < math.inf:
            diagonal *= keep
            return
        # B + gain y² - 2 phi y Bs / sy - (1 - phi) (Bs)² / sBs. Completing the square in y
        # leaves two terms that are never negative.
        gain = (1 + phi * sBs / sy) / sy
        shift = phi / (sy + phi * sBs) * sy
        loss = (1 - phi) / sBs + shift * phi / sy
        s, y = pairs.steps[row], pairs.changes[row]
        self._loops.update_diagonal(diagonal, s, y, keep, loss * keep * keep, gain, shift * keep)

    def _factor(self, diagonal: Vector, pairs: Pairs) -> float:
        """The sigma that fits sigma H^β Y to H^(β-1) S, where H = 1 / diagonal."""
        options, weights = self.options, self.metric.weights
        tilt = ((1.0 if weights is None else weights) / diagonal) ** (2 * options.rescale_beta - 1)
        sums = np.zeros(3)
        for row in pairs.latest(options.rescale_history):
            s, y = pairs.steps[row], pairs.changes[row]
            sums += (y * tilt / diagonal).dot(y), (y * tilt).dot(s), (s * tilt * diagonal).dot(s)
        return _fit(options.rescale_alpha, *self.metric.space.sum_each(sums).tolist())


def _fit(alpha: float, yy: float, ys: float, ss: float) -> float:
    """The sigma that minimizes ‖sigma^alpha y - sigma^(alpha-1) s‖; 1 if there is none."""
    # The positive root of  alpha yy σ² - (2 alpha - 1) ys σ - (1 - alpha) ss,  without cancelling.
    middle = (2 * alpha - 1) * ys
    root = math.hypot(middle, 2 * math.sqrt(abs(alpha * yy)) * math.sqrt(abs((1 - alpha) * ss)))
    if middle > 0:
        return _ratio(middle + root, 2 * alpha * yy)
    return _ratio(2 * (1 - alpha) * ss, root - middle)


def _ratio(above: float, below: float) -> float:
    sigma = above / below if below > 0 else 1.0
    return sigma if 0 < sigma < math.inf else 1.0


def _limited(options: LbfgsOptions, new: ScaleT, old: ScaleT) -> ScaleT:
    if options.limit_type == "none":
        return new
    if options.limit_type == "average":
        return options.limit_mu * new + (1 - options.limit_mu) * old
    reach = options.limit_mu * old if options.limit_type == "relative" else options.limit_nu
    limited: ScaleT = np.clip(new, old - reach, old + reach)
    return limited
