"""An m x n Jacobian by differences, dense or coloured, with a step fitted to each variable.

A variable's value says little of the step that it needs: it may be 0, or far from the origin.
So two steps are taken. The function's change over them tells how much rounding costs, and its
bend how much truncation does; a step that is far from balancing the two is tried again (the idea
of Gill, Murray, Saunders and Wright, 1983). One-sided differences reuse the steps so found.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._problem.box import Box
from taofw._problem.differences.entries import DenseEntries, SparseEntries
from taofw._problem.differences.stencil import box_around

_BACK = 0.618  # Unequal steps see the bend of an odd function, and do not round alike.
_BENT = 0.3  # A bend of this share of the change: the step is beyond Taylor's series.
_SLACK = 30.0  # The factor by which an error may exceed the least possible, or x its old size.
_UNITS = 1e12  # Promise 1: how far from 1 the scale of a variable at 0 may lie.
_MOST_ROUNDS = 10  # Enough to cross those units in single precision.


@attrs.define(eq=False)
class Steps:
    """What was last found for each of this rank's variables; 0 where nothing is known."""

    forward: Vector
    central: Vector
    found_at: Vector
    """The variable's magnitude then."""


class _Sample(NamedTuple):
    """Each column's `step`, and each entry's `slope` and `bend`, the secants' difference."""

    step: Vector
    slope: Vector
    bend: Vector
    undefined: Mask


class JacobianDifferences:
    """The Jacobian of `function`, from the vectors of `backend` to those of `range`.

    `function(x)` returns a new array of this rank's values, which need not be finite. `memory`
    influences later Jacobians, so a checkpoint must hold it.
    """

    def __init__(
        self,
        function: Callable[[Vector], Vector],
        backend: Backend,
        range: Backend,
        box: Box,
        *,
        sparsity: Any = None,
        x_scale: Vector | None = None,
    ) -> None:
        self._function, self._backend, self._range, self._box = function, backend, range, box
        self._space = space = backend.space
        self._mine = slice(space.offset, space.offset + space.local_size)
        self._scale = None if x_scale is None else space.whole(x_scale + space.zeros())
        self.form = "dense" if sparsity is None else "coloured"
        self._entries = (
            DenseEntries(space, range.space)
            if sparsity is None
            else SparseEntries(backend, range, sparsity)
        )
        self.memory = Steps(space.zeros(), space.zeros(), space.zeros())
        self.least_sizes: Vector = space.zeros()
        """A variable that is nearer to zero is first given the step for this size."""
        self.error = 0.0
        """The largest relative error of a column of the latest Jacobian, roughly."""

    def at(
        self,
        x: Vector,
        values: Vector,
        *,
        central: bool = False,
        precision: float = EPSILON,
        noise: Vector | None = None,
    ) -> LinearMap:
        """The Jacobian at `x`, where the function has these `values` and this relative precision.

        A group of columns costs one evaluation, or two if `central`, and more while its steps
        are being found. A fixed variable gets zeros, and one that cannot be differenced NaN.
        `noise` is each value's error, if that was measured.
        """
        space, box = self._space, box_around(self._box, x)
        self._x, self._lower, self._upper = (space.whole(v) for v in (x, box.lower, box.upper))
        self._values, self._precision, self._measured = values, precision, noise
        self.error = 0.0
        known = Steps(*(space.whole(v).copy() for v in attrs.astuple(self.memory, recurse=False)))
        size, wanted = np.abs(self._x), self._lower < self._upper
        with np.errstate(all="ignore"):
            grown, shrunk = size > _SLACK * known.found_at, _SLACK * size < known.found_at
            slopes = np.zeros(self._entries.shape)
            if not central:
                ready = wanted & (known.forward > 0) & ~grown & ~shrunk
                if ready.any():
                    slopes, good = self._forward(known.forward, ready)
                    wanted &= ~good
            if wanted.any():
                typical = np.where(size > 0, np.maximum(size, space.whole(self.least_sizes)), 1.0)
                typical = typical if self._scale is None else self._scale
                fresh = grown | (known.central == 0)
                first = np.where(fresh, precision ** (1 / 3) * typical, known.central)
                slopes = self._search(first, wanted, slopes, known)
        self.memory = Steps(*(v[self._mine] for v in attrs.astuple(known, recurse=False)))
        return self._backend.assemble_map(self._entries.rows(slopes), self._range)

    def _forward(self, step: Vector, columns: Mask) -> tuple[Vector, Mask]:
        """One-sided slopes, and the columns that rounding has not spoilt."""
        ahead, behind = self._upper - self._x, self._x - self._lower
        move, slopes = self._secants(
            np.where(ahead >= np.minimum(step, behind), step, -step), columns
        )
        defined = np.isfinite(slopes)
        spoilt = self._entries.column_sums(1.0 * ~defined) > 0
        slopes = np.where(defined, slopes, 0.0)
        noise = self._noise(slopes)
        rounding = self._norms(noise * (slopes != 0)) / (np.abs(move) * self._norms(slopes))
        good = rounding <= _SLACK * min(_SLACK * math.sqrt(self._precision), 1e-3)
        good &= columns & ~spoilt & ~self._may_hide(np.abs(move), slopes, noise)
        self.error = 2 * np.max(rounding[good], initial=0.0)  # As much again for truncation.
        return slopes, good

    def _search(self, step: Vector, wanted: Mask, slopes: Vector, known: Steps) -> Vector:
        """Fill the `wanted` columns of `slopes`, and note their steps in `known`."""
        entries, size, precision = self._entries, np.abs(self._x), self._precision
        relative = precision ** (1 / 3)
        usual = relative * (1.0 if self._scale is None else self._scale)
        # A variable that has no effect is not sent far beyond its own size in search of one.
        longest = np.where(size > 0, np.maximum(np.maximum(size / 2, usual), step), usual * _UNITS)
        shortest = np.where(size > 0, 16 * EPSILON * size, usual * relative / _UNITS)
        scatter, last_step, last_bend, last_bent = (np.zeros_like(size) for _ in range(4))
        overshot: list[Mask] = []
        errors = np.full_like(size, math.nan)
        length = np.full_like(size, math.inf)  # Over which the slope changes by its own size.
        too_short, too_long = np.zeros_like(size), np.full_like(size, math.inf)
        samples: list[_Sample] = []
        active, accepted = wanted.copy(), np.where(entries.of_columns(wanted), 0.0, slopes)
        for _ in range(_MOST_ROUNDS):
            sample = self._sample(np.maximum(step, shortest), active)
            samples.append(sample)
            sound = np.abs(sample.bend) <= _BENT * np.abs(sample.slope)
            accepted = np.where(sound & (sample.slope != 0), sample.slope, accepted)
            noise, h = self._noise(accepted), sample.step
            changed = (sample.slope != 0) | (sample.bend != 0)
            bend = h * self._norms(sample.bend)
            # Where the slope vanishes, the bend is measured against the values themselves.
            level = self._norms(entries.of_rows(self._values) * changed)
            change = np.maximum(h * self._norms(sample.slope), np.sqrt(bend) * np.sqrt(level))
            unseen = (change == 0) & (bend == 0) & ~sample.undefined
            bent = np.where(sample.undefined, math.inf, np.where(unseen, 0.0, bend / change))
            # A bend that a shorter step does not lessen is noise, of which nobody told us.
            noisy = active & (h < last_step) & (last_bent < _BENT) & (last_bent > 0)
            noisy &= unseen | ((bent > last_bent / 2) & ~sample.undefined)
            scatter = np.where(noisy, np.maximum(scatter, np.maximum(bend, last_bend)), scatter)
            too_long[noisy] = math.inf
            error = self._norms(noise * changed) + precision * change
            rounding = np.maximum(error, scatter) / change
            truncation = np.where(bent > 4 * rounding, bent, 0.0)
            length = np.where(truncation > 0, h / np.minimum(truncation, 1.0), length)
            length[noisy] = math.inf
            reach = np.maximum(h / length, precision * change / error)
            ideal = h * np.cbrt(rounding / reach**2)
            ideal = np.where(truncation >= _BENT, h * relative, ideal)
            ideal = np.where(sample.undefined, h * relative, ideal)
            ideal = np.where(unseen, np.minimum(h / relative**2, longest), ideal)
            good = (np.maximum(rounding, truncation**2) <= _SLACK * relative**2) & (bent < _BENT)
            good &= (truncation == 0) | (h <= _SLACK * ideal)
            overshot.append((truncation >= _BENT) | unseen | sample.undefined | ~active)
            usable = active & ~unseen & ~sample.undefined
            errors = np.where(usable, np.fmin(errors, rounding + truncation**2), errors)
            known.central[usable] = np.where(good & (truncation == 0), h, ideal)[usable]
            forward = np.minimum(h * np.sqrt(rounding / reach), known.central)
            known.forward[usable] = np.maximum(forward, shortest)[usable]
            known.forward[active & ~usable] = 0.0
            too_short = np.where(ideal > h, np.maximum(too_short, h), too_short)
            too_long = np.where(ideal < h, np.minimum(too_long, h), too_long)
            outside = (ideal <= too_short) | (ideal >= too_long)
            ideal = np.where(outside, np.sqrt(too_short * np.minimum(too_long, 4 * h)), ideal)
            cramped = (ideal > h) & (h < step / 2)
            step, last_step, last_bend, last_bent = np.maximum(ideal, shortest), h, bend, bent
            active &= ~good & ~cramped & ((step > 3 * h) | (step < h / 3))
            if not active.any():
                break
        failed = np.all([sample.undefined | (sample.step == 0) for sample in samples], axis=0)
        for sample, useless in zip(samples, overshot, strict=True):
            sample.step[useless & ~np.all(overshot, axis=0)] = 0.0
        best = self._best(samples, noise, scatter)
        if (hiding := wanted & self._may_hide(known.central, best, noise)).any():
            samples.append(self._sample(usual + np.zeros_like(size), hiding))
            best = self._best(samples, noise, scatter)
        self.error = float(np.fmax.reduce(errors, initial=self.error))
        known.found_at[wanted] = size[wanted]
        best = np.where(entries.of_columns(failed), math.nan, best)
        return np.where(entries.of_columns(wanted), best, slopes)

    def _may_hide(self, step: Vector, slopes: Vector, noise: Vector) -> Mask:
        """The columns whose tiny step suits some rows, but may be lost in others' rounding."""
        tiny = (step > 0) & (step < _SLACK * self._precision)
        if self._scale is not None or not tiny.any():
            return np.zeros_like(tiny)
        hiding: Mask = tiny & (
            self._norms(noise * (slopes == 0)) > 1e-3 * step * self._norms(slopes)
        )
        return hiding

    def _best(self, samples: list[_Sample], noise: Vector, scatter: Vector) -> Vector:
        """For each entry, the slope of least error."""
        if len(samples) == 1:
            return samples[0].slope
        of_columns = self._entries.of_columns
        best, least = np.zeros(self._entries.shape), np.full(self._entries.shape, math.inf)
        unseen = np.zeros(best.shape, dtype=bool)
        trusted = unseen.copy()
        for step, slope, bend, undefined in samples:
            taken, changed = of_columns((step > 0) & ~undefined), (slope != 0) | (bend != 0)
            share = np.fmin(np.abs(bend / slope), 1.0)
            error = (noise + of_columns(scatter)) / of_columns(step) + np.abs(bend) * share
            better = taken & changed & (error < least)
            best, least = np.where(better, slope, best), np.where(better, error, least)
            unseen |= taken & ~changed
            trusted |= taken & (share < _BENT)
        return np.where(unseen & ~trusted, 0.0, best)

    def _sample(self, step: Vector, columns: Mask) -> _Sample:
        """Two secants, to both sides if there is room, and the parabola's slope."""
        ahead, behind = self._upper - self._x, self._x - self._lower
        both = np.minimum(ahead, behind) >= step
        far = np.where(ahead >= behind, np.minimum(2 * step, ahead), -np.minimum(2 * step, behind))
        a, first = self._secants(np.where(both, step, far), columns)
        b, second = self._secants(np.where(both, -_BACK * step, (1 - _BACK) * far), columns)
        entries = self._entries
        lost_a, lost_b = (entries.column_sums(1.0 * ~np.isfinite(s)) > 0 for s in (first, second))
        # At the edge of the function's domain, both steps go to the side where it is defined.
        if (edge := both & (lost_a != lost_b)).any():
            c, third = self._secants((1 - _BACK) * np.where(lost_a, b, a), edge)
            a, b = np.where(edge & lost_a, c, a), np.where(edge & lost_b, c, b)
            first = np.where(entries.of_columns(edge & lost_a), third, first)
            second = np.where(entries.of_columns(edge & lost_b), third, second)
        bend = np.where(entries.of_columns((a != b) & (b != 0)), first - second, 0.0)
        slope = first - bend * entries.of_columns(np.where(a != b, a / (a - b), 0.0))
        undefined = ~np.isfinite(self._norms(slope) + self._norms(bend))
        slope, bend = (np.where(entries.of_columns(undefined), 0.0, v) for v in (slope, bend))
        return _Sample(np.where(both, step, np.abs(far) / 2) * columns, slope, bend, undefined)

    def _secants(self, move: Vector, columns: Mask) -> tuple[Vector, Vector]:
        """The moves as rounding and the box leave them, and each entry's slope over its move."""
        entries, x, mine = self._entries, self._x, self._mine
        moved = np.where(columns, np.clip(x + move, self._lower, self._upper), x)
        move, changes = moved - x, np.zeros(entries.shape)
        for colour in np.unique(entries.colours[move != 0]):
            probe = np.where(entries.colours[mine] == colour, moved[mine], x[mine])
            entries.put(changes, colour, self._function(probe) - self._values)
        return move, np.where(
            entries.of_columns(move != 0), changes / entries.of_columns(move), 0.0
        )

    def _noise(self, slopes: Vector) -> Vector:
        """Each entry's rounding error. A value near 0 may be the difference of large terms."""
        entries = self._entries
        terms = entries.row_sums(np.abs(slopes * entries.of_columns(self._x)))
        terms += np.abs(self._values)
        measured = self._measured
        return entries.of_rows(
            self._precision * terms if measured is None else measured + EPSILON * terms
        )

    def _norms(self, entries: Vector) -> Vector:
        """Of the columns; the 1-norm, which does not overflow."""
        return self._entries.column_sums(np.abs(entries))
