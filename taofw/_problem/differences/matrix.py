"""The Hessian or Jacobian by one-sided differences: dense, coloured, or as products only."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from taofw._errors import InputError
from taofw._linalg.backend import Backend
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import Mask, Vector
from taofw._problem.application import Application
from taofw._problem.differences.options import DENSE_LIMIT, DifferenceOptions
from taofw._problem.differences.stencil import box_around, directional_derivative, stencil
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
        error = precision.of_gradient(self._noisy)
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
        change, box = functools.partial(self._change, point), self._problem.box
        return directional_derivative(change, box, point.x, v, self.steps(point.x))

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
