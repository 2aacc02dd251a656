"""The Hessian or Jacobian by one-sided differences: dense, coloured, or as products only."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from taofw._errors import InputError
from taofw._linalg.backend import Backend
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import Mask, Vector
from taofw._problem.application import Application
from taofw._problem.box import Box
from taofw._problem.differences.options import DENSE_LIMIT, DifferenceOptions
from taofw._problem.differences.stencil import box_around, stencil
from taofw._problem.point import Point
from taofw._problem.problem import Problem

if TYPE_CHECKING:
    from taofw._problem.differences.colouring import Colouring

_DENSE_BY_DEFAULT = 500  # Beyond this, the products of a solve are fewer than the columns.


class MatrixDifferences:
    """Differences of `problem`'s gradient, which is `noisy` if it is a difference itself."""

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        app: Application,
        options: DifferenceOptions,
        *,
        noisy: bool,
    ) -> None:
        self._problem, self._backend, self._space = problem, backend, backend.space
        self._order = options.fd_order or 1
        self._noisy = noisy
        self._symmetric = problem.traits.symmetric
        self._sparsity = (
            app.matrix if options.fd_coloring and app.sparsity is None else app.sparsity
        )
        self._colouring: Colouring | None = None
        self.form = self._choose_form(options)

    def steps(self, x: Vector) -> Vector:
        precision = self._problem.precision
        error = precision.epsilon ** (2 / 3) if self._noisy else precision.gradient_epsilon
        return float(error ** (1 / (self._order + 1))) * precision.lengths(x)

    def at(self, point: Point) -> Operator:
        if self.form == "products":
            base = Point.empty(self._space)
            base.copy_from(point)

            def multiply(v: Vector) -> Vector:
                return self.product(base, v)

            return MatrixFree(self._space, multiply, multiply if self._symmetric else None)
        moved, _ = stencil(self._problem.box, point.x, self.steps(point.x), central=False)
        estimate = self._dense_rows if self.form == "dense" else self._coloured_rows
        rows = estimate(
            moved - point.x, lambda columns: self._change(point, np.where(columns, moved, point.x))
        )
        return self._backend.assemble(rows, symmetrize=self._symmetric)

    def product(self, point: Point, v: Vector) -> Vector:
        """The Hessian or Jacobian at `point` times `v`."""
        box, step = box_around(self._problem.box, point.x), self.steps(point.x)
        room = np.maximum(box.upper - point.x, point.x - box.lower)
        product = self._product_within(point, box, v * (room >= step), step)
        # Variables in a box narrower than their step go apart, lest they shorten the others' too.
        narrow = (room > 0) & (room < step)
        if box.bounded and self._space.any(narrow):
            product += self._product_within(point, box, v * narrow, np.where(narrow, room, step))
        return product

    def _product_within(self, point: Point, box: Box, v: Vector, longest: Vector) -> Vector:
        space, x = self._space, point.x
        reach = space.max(np.abs(v) / longest)
        product = space.zeros()
        if not reach > 0:
            return product
        # Entries that would leave the box are differenced backwards instead.
        move = v / reach
        ahead = np.where(move > 0, box.upper - x, x - box.lower)
        forward = ahead >= np.minimum(np.abs(move), longest)
        for sign, part in ((1.0, move * forward), (-1.0, move * ~forward)):
            if space.any(part != 0):
                product += sign * reach * self._change(point, box.project(x + sign * part))
        return product

    def _choose_form(self, options: DifferenceOptions) -> str:
        size = self._space.size
        if options.fd_coloring and self._sparsity is None:
            raise InputError("-tao_fd_coloring needs the pattern of the matrix: give sparsity")
        if options.fd and size > DENSE_LIMIT:
            raise InputError(
                f"-tao_fd builds a dense matrix and takes at most {DENSE_LIMIT} variables, not "
                f"{size}: give sparsity for coloured differences, or use -tao_fd_products"
            )
        if options.fd or options.fd_products:
            return "dense" if options.fd else "products"
        if self._sparsity is not None:
            return "coloured"
        return "dense" if size <= _DENSE_BY_DEFAULT else "products"

    def _dense_rows(self, moves: Vector, change: Callable[[Mask], Vector]) -> Any:
        space = self._space
        indices = np.arange(space.local_size) + space.offset
        rows = np.zeros((space.local_size, space.size))
        for index in range(space.size):
            column = indices == index
            if move := space.sum(moves[column].sum()):
                rows[:, index] = change(column) / move
        return rows

    def _coloured_rows(self, moves: Vector, change: Callable[[Mask], Vector]) -> Any:
        if self._colouring is None:
            from taofw._problem.differences.colouring import Colouring  # pyamg is slow to import.

            self._colouring = Colouring(self._backend, self._sparsity, symmetric=self._symmetric)
        return self._colouring.estimate(moves, change)

    def _change(self, point: Point, x: Vector) -> Vector:
        """The linear part of g(x) - g(point)."""
        whole = self._difference(point, x)
        if self._order == 1:
            return whole
        return 4 * self._difference(point, point.x + 0.5 * (x - point.x)) - whole

    def _difference(self, point: Point, x: Vector) -> Vector:
        """g(x) - g(point), or its mirror image where the user's function is undefined at x."""
        probe = Point(x, self._space.empty())
        self._problem.evaluate(probe)
        if probe.fun < math.inf:
            return probe.gradient - point.gradient
        probe.x = box_around(self._problem.box, point.x).project(2 * point.x - x)
        self._problem.evaluate(probe)
        if probe.fun < math.inf:
            return point.gradient - probe.gradient
        return np.full_like(x, math.nan)
