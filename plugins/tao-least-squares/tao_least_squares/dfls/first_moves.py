"""Each variable's first move, which becomes its unit of length.

A start says little of a variable's scale if it is 0, tiny, or far from the origin. So a move is
taken again until the residuals answer, but not violently.
"""

import math

import numpy as np

from taofw.plugin import Vector

MOST_RETAKES = 8  # Enough for a variable at 0 in units of 1e-12 to 1e12.
_FAINT, _UNSEEN, _VIOLENT = 1e-4, 1e-7, 1e2  # Changes, as shares of the residuals.
_WANTED = 1e-2  # The change at which a longer move aims.
_MOST_FACTOR = 1e4
_BALANCE, _MOST_BALANCE = 0.75, 2.0  # Powers from 0.5 to 1 save a tenth of the evaluations.


def retake_factor(change: float, retakes: int, *, at_zero: bool, guessed: bool) -> float:
    """For a move that gave this `change`, or NaN. Only a `guessed` length is doubted."""
    if not math.isfinite(change):
        return 0.3 if retakes < 2 else 1e-3
    if guessed and change > _VIOLENT:
        return max(1 / change, 1 / _MOST_FACTOR)
    # A variable that is not 0 and has no effect at all may gain one when others have moved.
    if guessed and (change < _FAINT if at_zero else 0 < change < _UNSEEN):
        return min(_WANTED / change, _MOST_FACTOR) if change else _MOST_FACTOR
    return 1.0


def balancing_factors(effects: Vector) -> Vector:
    """Bring moves that have these `effects` on the residuals part of the way to equal ones."""
    seen = effects > 0
    if not seen.any():
        return np.ones_like(effects)
    ratios = np.divide(np.median(effects[seen]), effects, out=np.ones_like(effects), where=seen)
    return np.asarray(np.clip(ratios**_BALANCE, 1 / _MOST_BALANCE, _MOST_BALANCE))
