"""The start H0 of the limited-memory matrix, after Gilbert and Lemaréchal (1989).

With an inner product M, all of this happens in the variables in which M is the identity.
"""

import math
from typing import TypeVar

import attrs
import numpy as np

from taofw._linalg.space import EPSILON, Vector
from taofw._problem.metric import Metric
from taofw._quasinewton.options import LbfgsOptions
from taofw._quasinewton.pairs import Pairs, blocks

ScaleT = TypeVar("ScaleT", float, Vector)


@attrs.define(eq=False)
class Scales:
    """What the scalings remember."""

    sigma: float = 1.0
    """H0 = sigma M⁻¹, while there is no diagonal."""
    fits: list[list[float]] = attrs.Factory(list)
    """yᵀM⁻¹y, sᵀy and sᵀMs of the latest pairs."""
    diagonal: Vector | None = None
    """The reciprocal of H0."""
    unscaled: bool = False
    """Whether the diagonal still waits for its factor."""


class Scaling:
    """H0 = M⁻¹, and the interface of the scalings that learn."""

    def __init__(self, options: LbfgsOptions, metric: Metric) -> None:
        self.options, self.metric = options, metric

    def measure(self, scales: Scales, step: Vector, change: Vector) -> tuple[float, float]:
        """This rank's share of the two sums that `update` needs of a new pair."""
        return 0.0, 0.0

    def update(self, scales: Scales, pairs: Pairs, sums: list[float]) -> None:
        """Learn from the newest pair."""

    def sum_each(self, scales: Scales, pairs: Pairs, values: Vector) -> Vector:
        """The first reduction of a solve, after which H0 is ready."""
        return self.metric.space.sum_each(values)


class ScalarScaling(Scaling):
    """H0 = sigma M⁻¹, with sigma fit to the latest secant equations."""

    def measure(self, scales: Scales, step: Vector, change: Vector) -> tuple[float, float]:
        return _squares(self.metric, step, change)

    def update(self, scales: Scales, pairs: Pairs, sums: list[float]) -> None:
        options, first = self.options, not scales.fits
        scales.fits.append([sums[0], float(pairs.curvatures[pairs.newest]), sums[1]])
        del scales.fits[: -min(options.scalar_history, options.vectors)]
        sigma = _fit(options.scalar_alpha, *map(sum, zip(*scales.fits, strict=True)))
        scales.sigma = sigma if first else float(_limited(options, sigma, scales.sigma))


class BroydenScaling(Scaling):
    """H0 is the reciprocal of the diagonal of a Broyden update, times a factor."""

    def measure(self, scales: Scales, step: Vector, change: Vector) -> tuple[float, float]:
        if scales.diagonal is None:
            return _squares(self.metric, step, change)
        return 0.0, (scales.diagonal * step).dot(step)

    def update(self, scales: Scales, pairs: Pairs, sums: list[float]) -> None:
        options, (change_square, step_square) = self.options, sums
        weights = 1.0 if self.metric.weights is None else self.metric.weights
        limited = options.limit_type != "none" and scales.diagonal is not None
        if scales.diagonal is None:
            sigma = _fit(1.0, change_square, float(pairs.curvatures[pairs.newest]), step_square)
            scales.diagonal = np.full(self.metric.space.local_size, weights / sigma)
            step_square /= sigma
        diagonal = scales.diagonal
        previous = weights / diagonal if limited else None
        factor = self._factor(diagonal, pairs) if options.rescale_type == "gl" else 1.0
        _broyden_update(diagonal, pairs, step_square, options.broyden_phi)
        if options.rescale_type == "scalar":
            if not limited:
                # The sums for the factor travel with the next solve's, which saves a message.
                scales.unscaled = True
                return
            factor = self._factor(diagonal, pairs)
        diagonal /= factor
        if previous is not None:
            np.divide(weights, _limited(options, weights / diagonal, previous), out=diagonal)

    def sum_each(self, scales: Scales, pairs: Pairs, values: Vector) -> Vector:
        space, diagonal = self.metric.space, scales.diagonal
        if diagonal is None or not scales.unscaled:
            return space.sum_each(values)
        sums = space.sum_each([*values.tolist(), *self._fit_sums(diagonal, pairs)])
        diagonal *= 1 / _fit(self.options.rescale_alpha, *sums[-3:].tolist())
        scales.unscaled = False
        return sums[:-3]

    def _factor(self, diagonal: Vector, pairs: Pairs) -> float:
        sums = self.metric.space.sum_each(self._fit_sums(diagonal, pairs))
        return _fit(self.options.rescale_alpha, *sums.tolist())

    def _fit_sums(self, diagonal: Vector, pairs: Pairs) -> list[float]:
        """This rank's share of the products of H0^β Y and H0^(β-1) S, as far as the fit uses it."""
        options, weights = self.options, self.metric.weights
        alpha, power = options.rescale_alpha, 2 * options.rescale_beta - 1
        yy = ys = ss = 0.0
        for rows in pairs.latest(options.rescale_history):
            if not power and self.metric.space.rank == 0:
                ys += sum(pairs.curvatures[rows].tolist())
            for part in blocks(len(diagonal)):
                Y, B = pairs.changes[rows, part], diagonal[part]
                if power:
                    tilt = ((1.0 if weights is None else weights[part]) / B) ** (power / 2)
                    S, Y = pairs.steps[rows, part] * tilt, Y * tilt
                    ys += np.vdot(S, Y)
                if alpha > 0:
                    yy += sum(np.square(Y).dot(np.reciprocal(B)).tolist())
                if alpha < 1:
                    ss += np.square(S if power else pairs.steps[rows, part]).dot(B).sum()
        return [yy, ys, ss]


def _squares(metric: Metric, step: Vector, change: Vector) -> tuple[float, float]:
    weighted = step if metric.weights is None else step * metric.weights
    return change.dot(metric.riesz(change)), step.dot(weighted)


def _broyden_update(diagonal: Vector, pairs: Pairs, sBs: float, phi: float) -> None:
    """Replace B by the diagonal of (1 - phi) BFGS(B) + phi DFP(B) for the newest pair."""
    row = pairs.newest
    sy = float(pairs.curvatures[row])
    if not 0 < sBs < math.inf:
        return
    # B + yy y² - 2 phi y Bs / sy - (1 - phi) (Bs)² / sBs, with the square in y completed.
    yy = (1 + phi * sBs / sy) / sy
    shift = phi / (sy * yy)
    loss = (1 - phi) / sBs + shift * phi / sy
    for part in blocks(len(diagonal)):
        B, s = diagonal[part], pairs.steps[row, part]
        Bs = B * s
        gain = pairs.changes[row, part] - shift * Bs
        # The share of B that remains is never negative, but for rounding.
        B *= np.maximum(1 - loss * Bs * s, EPSILON)
        B += yy * gain * gain


def _fit(alpha: float, yy: float, ys: float, ss: float) -> float:
    """The sigma that minimizes ‖sigma^alpha y - sigma^(alpha-1) s‖; 1 if there is none."""
    # The positive root of  alpha yy σ² - (2 alpha - 1) ys σ - (1 - alpha) ss,  without cancelling.
    middle = (2 * alpha - 1) * ys
    root = math.hypot(middle, 2 * math.sqrt(abs(alpha * yy)) * math.sqrt(abs((1 - alpha) * ss)))
    above, below = (
        (middle + root, 2 * alpha * yy) if middle > 0 else (2 * (1 - alpha) * ss, root - middle)
    )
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
