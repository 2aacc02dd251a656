"""The limited-memory BFGS approximation H of the inverse Hessian.

Each loop of the two-loop recursion is a triangular solve with the small matrix R of the products
sᵢᵀyⱼ (Byrd, Nocedal and Schnabel 1994). Written so, a solve is four matrix-vector products with
the stored pairs and takes two reductions, however many pairs there are.
"""

import math

import attrs
import numpy as np

from taofw._components.component import Component
from taofw._components.setup import Setup
from taofw._errors import InputError
from taofw._linalg.space import Vector
from taofw._quasinewton.options import LbfgsOptions
from taofw._quasinewton.pairs import Pairs
from taofw._quasinewton.scaling import BroydenScaling, ScalarScaling, Scales, Scaling

_SCALINGS = {"none": Scaling, "scalar": ScalarScaling, "broyden": BroydenScaling}
_OF_THE_DIAGONAL = (
    "broyden_phi",
    "rescale_type",
    "rescale_history",
    "rescale_alpha",
    "rescale_beta",
)


@attrs.define(eq=False)
class Memory:
    """All that the matrix has learnt."""

    pairs: Pairs
    scales: Scales = attrs.Factory(Scales)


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
        self._diagonal_wanted = options.scale_type == "broyden" and setup.given(
            *(f"tao_lmm_{field}" for field in ("scale_type", *_OF_THE_DIAGONAL))
        )
        self.memory = Memory(Pairs.empty(options.vectors, self.space.local_size))
        self._scaling = self._choose_scaling()

    @property
    def count(self) -> int:
        """How many pairs it holds."""
        return self.memory.pairs.count

    def reset(self, recycle: bool) -> None:
        before, self._scaling = self._scaling, self._choose_scaling()
        if not recycle or type(before) is not type(self._scaling):
            self.clear()

    def clear(self) -> None:
        """Forget the pairs and the scaling."""
        self.memory.pairs.clear()
        self.memory.scales = Scales()

    def update(self, step: Vector, change: Vector) -> bool:
        """Learn that `step` changed the gradient by `change`, unless the curvature is not positive.

        Both are copied. Returns whether the pair was taken.
        """
        pairs, scales, scaling = self.memory.pairs, self.memory.scales, self._scaling
        if scales.unscaled:
            scaling.sum_each(scales, pairs, np.empty(0))
        overlaps = pairs.steps[: pairs.count].dot(change).tolist()
        sums = self.space.sum_each(
            [*overlaps, step.dot(change), *scaling.measure(scales, step, change)]
        )
        curvature, *measures = sums[-3:].tolist()
        if not (1e-300 < curvature < math.inf and math.isfinite(sum(measures))):
            self.problem.ledger.counts["skipped updates"] += 1
            return False
        pairs.append(step, change, curvature, sums[:-3])
        scaling.update(scales, pairs, measures)
        return True

    def solve(
        self, vector: Vector, out: Vector | None = None, *, diagonal: Vector | None = None
    ) -> Vector:
        """H vector, in `out` or a new array. A positive `diagonal` stands in for H0⁻¹."""
        pairs, scales = self.memory.pairs, self.memory.scales
        count = pairs.count
        S, Y, inverse = pairs.steps[:count], pairs.changes[:count], pairs.inverse[:count, :count]
        alpha = inverse.dot(self._scaling.sum_each(scales, pairs, S.dot(vector)))
        rest = alpha.dot(Y)
        np.subtract(vector, rest, out=rest)
        rest = self._apply_start(rest, scales.diagonal if diagonal is None else diagonal)
        beta = (pairs.curvatures[:count] * alpha - self.space.sum_each(Y.dot(rest))).dot(inverse)
        product: Vector = beta.dot(S, out=out)
        product += rest
        return product

    def describe(self) -> str:
        replaced = self.options.scale_type == "broyden" and not self.problem.metric.is_diagonal
        return "scalar scaling, since the inner product is not diagonal" if replaced else ""

    def _apply_start(self, vector: Vector, diagonal: Vector | None) -> Vector:
        """H0 vector; the argument is used up."""
        if diagonal is not None:
            vector /= diagonal
            return vector
        vector *= self.memory.scales.sigma
        return self.problem.metric.riesz(vector)

    def _choose_scaling(self) -> Scaling:
        options, metric = self.options, self.problem.metric
        if metric.is_diagonal or options.scale_type == "none":
            return _SCALINGS[options.scale_type](options, metric)
        if self._diagonal_wanted or options.scalar_alpha != 1:
            raise InputError(
                "an inner_product that is not diagonal allows only -tao_lmm_scale_type none, or "
                "scalar with -tao_lmm_scalar_alpha 1: drop the other scaling options, or give "
                "the lumped mass matrix"
            )
        return ScalarScaling(options, metric)
