"""A program as the interior method sees it, and the residuals of its optimality conditions.

The variables and the constraints' values share one vector v, as they share the KKT matrix. Each
finite limit of an entry that can move is a side, with a gap and a multiplier z, both positive.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np

from tao_constrained.kkt import KktAssembler, scaled
from tao_constrained.problem.constrained import Constrained
from tao_constrained.qpip.data import Data
from taofw.plugin import Vector

_LEAST = 1e-8  # The size of x, or of the forces on it, where they tend to zero.
_CANCELLING = 1e-4  # Of size times force: the size of f where its terms tend to zero.


@attrs.define(eq=False)
class Iterate:
    """Also a direction."""

    x: Vector
    y: Vector
    gaps: Vector
    z: Vector

    def moved(self, direction: "Iterate", primal: float, dual: float) -> "Iterate":
        return Iterate(
            self.x + primal * direction.x,
            self.y + dual * direction.y,
            self.gaps + primal * direction.gaps,
            self.z + dual * direction.z,
        )


class Residuals(NamedTuple):
    dual: Vector
    """For each entry of v."""
    equations: Vector
    """For each constraint; zero unless it is an equation."""
    gaps: Vector
    mu: float
    """The mean of gap times z."""
    primal_size: float
    """Of the largest entry of v."""
    dual_size: float
    errors: tuple[float, float, float]
    """Primal, dual and complementarity, each relative to its terms."""


class Program:
    """A fixed variable, or a constraint without limits, keeps its place but has no couplings."""

    def __init__(self, problem: Constrained, assembler: KktAssembler, data: Data) -> None:
        rows, backend, n = problem.constraints, problem.backend, problem.space.local_size
        self.space, self.n, self.rows = assembler.space, n, rows.space.size
        self.softness, self.extent = data.softness, data.extent
        self.moves, self.is_equation = (
            data.lower[:n] < data.upper[:n],
            (data.lower == data.upper)[n:],
        )
        self.limited = (np.isfinite(data.lower) | np.isfinite(data.upper))[n:]
        # The fixed variables go into the constant terms, and are zero from here on.
        self.fixed = np.where(self.moves, 0.0, data.lower[:n])
        fixed, moves = (
            np.concatenate(self.space.gather(v)) for v in (self.fixed, self.moves.astype(float))
        )
        self.linear = (data.linear + data.hessian @ fixed) * self.moves
        shift = np.concatenate((self.fixed, data.jacobian @ fixed))
        self.lower, self.upper = data.lower - shift, data.upper - shift
        hessian = scaled(data.hessian, self.moves.astype(float), moves)
        jacobian = scaled(data.jacobian, self.limited.astype(float), moves)
        self.hessian = backend.assemble(hessian, symmetrize=False)
        self.curvatures: Vector = hessian.diagonal(problem.space.offset) if n else self.fixed
        self.jacobian = rows.assemble(jacobian)
        self.kkt = assembler.matrix(hessian, jacobian, np.zeros(n), rows.space.zeros())
        self._find_sides()

    def values(self, x: Vector) -> Vector:
        return np.concatenate((x, self.jacobian.multiply(x)))

    def gaps_at(self, values: Vector) -> Vector:
        gaps: Vector = self.signs * (values[self.owners] - self.limits)
        return gaps

    def total(self, of_sides: Vector) -> Vector:
        """For each entry of v, the sum over its sides."""
        return np.bincount(self.owners, of_sides, self.lower.size).astype(np.float64, copy=False)

    def mean(self, of_sides: Vector) -> float:
        return self.space.sum(of_sides.sum()) / (self.sides or 1)

    def residuals(self, at: Iterate) -> Residuals:
        n, values = self.n, self.values(at.x)
        values[n:] -= self.softness * at.y
        bend, pull = self.hessian.multiply(at.x), self.jacobian.multiply_transposed(at.y)
        dual = np.concatenate((bend + self.linear + pull, -at.y * ~self.is_equation))
        dual -= self.total(self.signs * at.z)
        equations = np.where(self.is_equation, values[n:] - self.lower[n:], 0.0)
        gaps = self.gaps_at(values) - at.gaps
        # The gap to a far limit has a large rounding error, which does no harm.
        parts = values, bend, self.linear, pull, at.y, dual, equations, gaps / (1 + at.gaps)
        size, *forces, dual_error, off, apart = self.space.max_each(
            [np.abs(part).max(initial=0.0) for part in parts]
        ).tolist()
        products, *costs = self.space.dots(
            (at.gaps, at.z), (at.x, bend), (at.x, self.linear), (at.y, self.softness * at.y)
        )
        size, force = max(size, _LEAST), max(*forces, _LEAST)
        cost = max(*map(abs, costs), _CANCELLING * size * max(*forces[:2], _LEAST))
        errors = max(off, apart) / size, dual_error / force, products / cost
        return Residuals(dual, equations, gaps, products / (self.sides or 1), size, force, errors)

    def _find_sides(self) -> None:
        has_room = np.concatenate((self.moves, ~self.is_equation))
        below = np.flatnonzero(has_room & (self.lower > -math.inf))
        above = np.flatnonzero(has_room & (self.upper < math.inf))
        self.owners = np.concatenate((below, above))
        self.signs = np.repeat([1.0, -1.0], (below.size, above.size))
        self.limits = np.concatenate((self.lower[below], self.upper[above]))
        self.sides = int(self.space.sum(self.owners.size))
