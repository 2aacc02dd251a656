"""The limited-memory BFGS approximation H of the inverse Hessian.

Each loop of the two-loop recursion is a triangular solve with the small matrix R of the products
sᵢᵀyⱼ (Byrd, Nocedal and Schnabel 1994). Written so, a solve is three passes over
the stored pairs and takes two reductions, however many pairs there are.

Long pairs from a line search are stored in single precision, for as long as that keeps their
curvature. All arithmetic is in double, so H is the exact BFGS matrix of the rounded pairs.
"""

import math

import attrs
import numpy as np

from taofw._algorithms.quasinewton.options import LbfgsOptions
from taofw._algorithms.quasinewton.pairs import Pairs
from taofw._algorithms.quasinewton.scaling import Scales, Scaling
from taofw._errors import InputError
from taofw._linalg.kernels import loops_for
from taofw._linalg.space import Vector
from taofw._plugins.component import Component
from taofw._plugins.setup import Setup
from taofw._problem.point import Point

_LEAST_CURVATURE = 1e-300  # Its reciprocal must not overflow.
# From here the pairs outgrow the caches, and a solve takes as long as it takes to read them.
_SINGLE_FROM = 200_000
_MOST_LOST = 1e-4  # Of sᵀy: a thousand roundings, so cancellation or the range of a float32.
_PAD_UP_TO = 2000  # So few entries are multiplied in less time than it takes to leave some out.


@attrs.define(eq=False)
class Memory:
    """All that the matrix has learnt."""

    pairs: Pairs
    scales: Scales = attrs.Factory(Scales)


def _halved(count: int) -> tuple[Vector, Vector, Vector]:
    """Room for two sums for each pair, to go in one message: the whole, and its halves."""
    sums = np.empty(2 * count)
    return sums, sums[:count], sums[count:]


class Lbfgs(Component):
    """The limited-memory BFGS matrix. With no pairs, it is the Riesz map of `problem.metric`."""

    option_classes = (LbfgsOptions,)
    memory: Memory

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = options = setup.read(LbfgsOptions)
        for history in ("scalar_history", "rescale_history"):
            if setup.given(f"tao_lmm_{history}"):
                options.require_ascending(history, "vectors")
        fields, of_diagonal = attrs.fields_dict(LbfgsOptions), ("scale_", "broyden_", "rescale_")
        self._diagonal_wanted = options.scale_type == "broyden" and setup.given(
            *(f"tao_lmm_{name}" for name in fields if name.startswith(of_diagonal))
        )
        self.memory = Memory(Pairs.empty(options.vectors, self.space.local_size))
        self._scaling = self._choose_scaling()
        self._loops = loops_for(self.space.local_size)
        self._padded = options.vectors * self.space.size <= _PAD_UP_TO
        self._sums = _halved(0)

    @property
    def count(self) -> int:
        """How many pairs it holds."""
        return self.memory.pairs.count

    def reset(self, recycle: bool) -> None:
        before, self._scaling = self._scaling, self._choose_scaling()
        if not recycle or before.kind != self._scaling.kind:
            self.clear()

    def clear(self) -> None:
        """Forget the pairs and the scaling."""
        pairs = self.memory.pairs
        if self._padded and pairs.count:  # Products with old rows could overflow.
            pairs.steps[:] = pairs.changes[:] = 0.0
        pairs.clear()
        self.memory.scales = Scales()

    def update(self, step: Vector, change: Vector) -> bool:
        """Learn that `step` changed the gradient by `change`, unless the curvature is not positive.

        Both are copied. Returns whether the pair was taken.
        """
        self.memory.pairs.store_as(np.float64)
        self._room()
        return self._learn(self._scaling.measure(self.memory.scales, step, change), (step, change))

    def _update_between(self, old: Point, new: Point) -> bool:
        """As `update`, for the move between two points, less the variables resting on a bound.

        The pair is formed in its place in the ring, so one that is refused still ends the oldest.
        """
        pairs, scales = self.memory.pairs, self.memory.scales
        if not pairs.count:
            single = self.space.local_size >= _SINGLE_FROM and self._scaling.kind == "broyden"
            pairs.store_as(np.float32 if single else np.float64)
        sy, sBs, lost = self._write_pair(old, new)
        if lost and pairs.steps.dtype == np.float32 and not lost <= _MOST_LOST * abs(sy) < math.inf:
            pairs.store_as(np.float64)
            sy, sBs, _ = self._write_pair(old, new)
        if scales.diagonal is None:
            s, y = (np.asarray(row, dtype=np.float64) for row in self._room())
            sums = self._scaling.measure(scales, s, y)
        else:
            sums = self.space.sum_each((sy, sBs)).tolist()
        if not (taken := self._learn(sums)):
            self.memory.pairs.blank_next_row()
        return taken

    def solve(
        self,
        vector: Vector,
        out: Vector | None = None,
        *,
        factor: float = 1.0,
        diagonal: Vector | None = None,
    ) -> Vector:
        """factor H vector, in a new array or in `out`, which may be `vector`.

        A positive `diagonal` stands in for H0⁻¹.
        """
        pairs, scales, space, loops = self.memory.pairs, self.memory.scales, self.space, self._loops
        S, Y, curvatures, inverse = pairs.held(self._padded)
        out, own = space.empty() if out is None else out, diagonal is None
        if self._sums[1].size != (count := len(S)):
            self._sums = _halved(count)
        local, front, back = self._sums

        if pairs.linked:
            alpha = inverse.dot(space.sum_each(S.dot(vector)))
        else:
            loops.two_products(S, vector, Y[pairs.newest], front, back)
            sums = space.sum_each(local)
            pairs.link(inverse, sums[count:])
            alpha = inverse.dot(sums[:count])

        diagonal = scales.diagonal if own else diagonal
        if diagonal is None:
            out[:] = self.problem.metric.riesz(np.subtract(vector, alpha.dot(Y), out=out))
            sums = space.sum_each(Y.dot(out))
        else:
            loops.first_loop(Y, alpha, vector, diagonal, out, front, back)
            sums = space.sum_each(local)
            if own and not scales.fitted:
                self._scaling.refit(scales, pairs, sums[count:])

        sigma = scales.sigma if own else 1.0
        beta = (curvatures * alpha / sigma - sums[:count]).dot(inverse)
        loops.second_loop(S, beta, factor * sigma, out)
        return out

    def describe(self) -> str:
        replaced = self._scaling.kind != self.options.scale_type
        return "scalar scaling, since the inner product is not diagonal" if replaced else ""

    def _room(self) -> tuple[Vector, Vector]:
        """The rows for the next pair."""
        pairs = self.memory.pairs
        if not (pairs.linked and self.memory.scales.fitted):
            self.solve(pairs.changes[pairs.newest])
        return pairs.steps[pairs.next_row], pairs.changes[pairs.next_row]

    def _write_pair(self, old: Point, new: Point) -> tuple[float, float, float]:
        box, diagonal, (s, y) = self.problem.box, self.memory.scales.diagonal, self._room()
        ends = new.x, old.x, new.gradient, old.gradient
        sums: tuple[float, float, float] = self._loops.new_pair(
            *ends, (box.lower, box.upper) if box.bounded else None, diagonal, s, y
        )
        return sums

    def _learn(self, sums: list[float], pair: tuple[Vector, Vector] | None = None) -> bool:
        """Take in the pair of these `sums`: the one given, or else the one in the next row."""
        pairs, scales = self.memory.pairs, self.memory.scales
        if not (sums[0] > _LEAST_CURVATURE and math.isfinite(sum(sums))):
            self.problem.counters.counts["skipped updates"] += 1
            return False
        if pair:
            pairs.steps[pairs.next_row], pairs.changes[pairs.next_row] = pair
        # What needs a pass over all pairs is left to the next solve, which makes those anyway.
        pairs.append(sums[0])
        self._scaling.update(scales, pairs, sums)
        return True

    def _choose_scaling(self) -> Scaling:
        options, metric = self.options, self.problem.metric
        needs_diagonal = self._diagonal_wanted or options.scalar_alpha != 1
        if needs_diagonal and options.scale_type != "none" and not metric.is_diagonal:
            raise InputError(
                "an inner_product that is not diagonal allows only -tao_lmm_scale_type none, or "
                "scalar with -tao_lmm_scalar_alpha 1: drop the other scaling options, or give "
                "the lumped mass matrix"
            )
        return Scaling(options, metric)
