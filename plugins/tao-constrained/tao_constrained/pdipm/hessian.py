"""The model of the Lagrangian's Hessian: what the user gave, and quasi-Newton for the rest.

Without the objective's Hessian the rest is damped BFGS (Powell 1978). With it, the rest is the
curvature of constraints, which has no sign, so it is SR1. Both have limited memory.
"""

from typing import Any

import attrs
import numpy as np

from tao_constrained.pdipm.newton import Conditions
from tao_constrained.pdipm.options import PdipmOptions
from tao_constrained.pdipm.slack_form import SlackForm
from tao_constrained.pdipm.system import Hessian
from tao_constrained.problem.constrained import FEW_COLUMNS, dense, rows_of
from taofw.plugin import Point, Space, Vector

_DAMPED = 0.2  # Powell's share of the model's curvature that an update keeps.
_SKEW = 1e-4  # SR1 skips a correction that is as near as this to orthogonal to its step.
_PAIRS_IF_FEW, _PAIRS = 40, 6  # With many variables, a pair costs two solves in every iteration.


@attrs.define(eq=False)
class Pairs:
    """Steps, and the changes over them of the gradient whose Hessian is unknown."""

    steps: list[Vector] = attrs.Factory(list)
    changes: list[Vector] = attrs.Factory(list)
    shift: float = 1.0
    replace_given: bool = False
    """Whether the given Hessians have turned out to be too large to form from their products."""

    def clear(self) -> None:
        self.steps, self.changes, self.shift = [], [], 1.0


class HessianModel:
    def __init__(self, form: SlackForm, pairs: Pairs, options: PdipmOptions) -> None:
        self._form, self._problem, self._space, self._pairs = form, form.problem, form.space, pairs
        self._is_few = form.space.size <= FEW_COLUMNS
        self._memory = options.vectors or (_PAIRS_IF_FEW if self._is_few else _PAIRS)
        self._uses_given = options.hessian == "given" and not pairs.replace_given
        self.is_exact = self._uses_given and form.problem.has_hessians
        self._is_bfgs = not (self._uses_given and form.problem.objective.traits.has_hessian)

    def at(self, point: Point) -> Hessian:
        """For the multipliers that `point` carries."""
        rows = None if self._is_bfgs else self.given(point)
        if self.is_exact:
            return Hessian(rows)
        model = self._unrolled()._replace(rows=rows)
        if not (self._is_few and model.signs.size):
            return model
        whole = np.hstack(self._space.gather(model.factors))
        update = (model.factors.T * model.signs) @ whole
        return Hessian(update if rows is None else update + dense(rows), model.shift)

    def given(self, point: Point, *, of_objective: bool = True) -> Any:
        """The scaled rows of what the user gave; None if there is nothing, or it is not finite."""
        matrix = (
            self._problem.known_hessian(point, of_objective=of_objective)
            if self._uses_given
            else None
        )
        if matrix is None:
            return None
        if not (matrix.has_entries or self._is_few):
            self._pairs.replace_given = self._is_bfgs = True
            self._uses_given = self.is_exact = False
            return None
        rows = rows_of(matrix) if matrix.has_entries else self._problem.columns_of(matrix.multiply)
        entries = rows if isinstance(rows, np.ndarray) else rows.data
        return self._form.hessian_rows(rows) if self._space.all(np.isfinite(entries)) else None

    def _unknown_gradient(self, point: Point, y: Vector) -> Vector:
        """The gradient of the part of the Lagrangian that the pairs stand for."""
        form = self._form
        if self._is_bfgs:
            return (form.gradient(point) + form.transposed(point, y))[: form.n]
        return form.transposed(point, self._problem.unknown_part(y))[: form.n]

    def learn(self, now: Conditions, after: Conditions) -> None:
        """From a step."""
        if self.is_exact:
            return
        pairs, space, step = self._pairs, self._space, (after.here.w - now.here.w)[: self._form.n]
        new, old = (self._unknown_gradient(at.here.point, after.y) for at in (after, now))
        change = new - old
        square, curvature, size = space.dots((step, step), (step, change), (change, change))
        if not (square > 0 and np.isfinite(size)):
            return
        if self._is_bfgs:
            pairs.shift = curvature / square if curvature > 0 else _DAMPED * pairs.shift
            image = _times(space, self._unrolled(), step)
            modelled = space.dot(step, image)
            if not modelled > 0:
                return
            if curvature < _DAMPED * modelled:
                share = (1 - _DAMPED) * modelled / (modelled - curvature)
                change = share * change + (1 - share) * image
        pairs.steps = [*pairs.steps, step][-self._memory :]
        pairs.changes = [*pairs.changes, change][-self._memory :]

    def _mean_curvature(self) -> Vector | float:
        """That of the last step, on the variables in which the constraints are not linear."""
        if not self._pairs.steps:
            return 0.0
        bent = np.any(self._pairs.changes, axis=0)
        step, change = self._pairs.steps[-1] * bent, self._pairs.changes[-1]
        square, curvature = self._space.dots((step, step), (step, change))
        return bent * curvature / square if curvature > 0 else 0.0

    def _unrolled(self) -> Hessian:
        """The updates as terms of rank one (Nocedal and Wright, procedure 7.6)."""
        pairs, space, count = self._pairs, self._space, 0
        shift = pairs.shift if self._is_bfgs else self._mean_curvature()
        most = 2 * len(pairs.steps)
        factors, signs = np.empty((most, space.local_size)), np.empty(most)
        for step, change in zip(pairs.steps, pairs.changes, strict=True):
            image = _times(space, Hessian(None, shift, factors[:count], signs[:count]), step)
            if self._is_bfgs:
                modelled, curvature = space.dots((step, image), (step, change))
                terms = [(change, curvature), (image, -modelled)] * (min(modelled, curvature) > 0)
            else:
                miss = change - image
                along, square, size = space.dots((step, miss), (step, step), (miss, miss))
                terms = [(miss, along)] * (along**2 > _SKEW**2 * square * size)
            for vector, divisor in terms:
                factors[count], signs[count] = vector / abs(divisor) ** 0.5, np.sign(divisor)
                count += 1
        return Hessian(None, shift, factors[:count], signs[:count])


def _times(space: Space, model: Hessian, v: Vector) -> Vector:
    product: Vector = (
        model.shift * v + (model.signs * space.sum_each(model.factors @ v)) @ model.factors
    )
    return product
