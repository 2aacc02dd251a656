"""Finite differences for the derivatives that the user did not give; never outside the box."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.backend import Backend
from taofw._linalg.operator import MatrixFree, Operator
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._options.declare import Options, option
from taofw._problem.application import Application
from taofw._problem.box import Box
from taofw._problem.point import Point
from taofw._problem.problem import Problem

if TYPE_CHECKING:
    from taofw._problem.colouring import Colouring

DENSE_LIMIT = 5000
"""The most variables for which a dense difference matrix (200 MB) is built."""
_DENSE_BY_DEFAULT = 500
_STRETCHES = (1, 30, 1000)


@attrs.frozen
class DifferenceOptions(Options):
    """Finite differences and derivative checks."""

    fdgrad: bool = option(False, "Approximate the gradient by differences, even if it is given")
    fdgrad_type: Literal["central", "forward"] = option(
        "central", "Formula for the gradient: 2 evaluations a variable, or 1 and half the digits"
    )
    fd: bool = option(
        False,
        f"Approximate the Hessian or Jacobian by a dense matrix (up to {DENSE_LIMIT} variables)",
    )
    fd_coloring: bool = option(
        False, "Approximate the Hessian or Jacobian by a sparse matrix of the given pattern"
    )
    fd_products: bool = option(
        False, "Approximate only the products of the Hessian or Jacobian with vectors"
    )
    test_gradient: bool = option(False, "Compare the gradient with differences at the start")
    test_hessian: bool = option(
        False,
        "Compare the Hessian or Jacobian with differences at the start",
        aliases=("tao_test_jacobian",),
    )

    @property
    def for_matrix(self) -> bool:
        return self.fd or self.fd_coloring or self.fd_products

    def check(self) -> None:
        if self.fd + self.fd_coloring + self.fd_products > 1:
            raise InputError("choose one of -tao_fd, -tao_fd_coloring and -tao_fd_products")


class Differences:
    """Decides which derivatives are approximated, and approximates them."""

    def __init__(
        self, problem: Problem, backend: Backend, app: Application, options: DifferenceOptions
    ) -> None:
        self._problem, self._backend, self._space = problem, backend, backend.space
        self.options = options
        exact_gradient = app.gradient or app.objective_and_gradient
        self.for_gradient = app.function is None and (options.fdgrad or not exact_gradient)
        asked = options.for_matrix
        self.for_hessian = asked or not (app.hessian or app.hessian_product or app.jacobian)
        self.may_do_gradient = options.fdgrad or app.finite_differences
        self.may_do_hessian = asked or app.finite_differences or app.sparsity is not None
        self._central = options.fdgrad_type == "central"
        self._gradient_step: float = EPSILON ** (1 / 3 if self._central else 1 / 2)
        self._symmetric = app.function is None
        self._sparsity = (
            app.matrix if options.fd_coloring and app.sparsity is None else app.sparsity
        )
        self._colouring: Colouring | None = None
        self.hessian_form = self._choose_form()

    def gradient(self, point: Point) -> None:
        """Fill the gradient of an evaluated point; with longer steps if rounding hides them all."""
        for stretch in _STRETCHES:
            if self._fill_gradient(point, stretch * self._gradient_step):
                break

    def gradient_with_doubt(self, point: Point) -> Vector:
        """Fill the gradient, and tell from a second, longer step how far it may be off."""
        coarse = Point(point.x, self._space.empty(), point.fun)
        self._fill_gradient(coarse, 3 * self._gradient_step)
        self.gradient(point)
        return np.abs(point.gradient - coarse.gradient) + self.gradient_error(point)

    def _fill_gradient(self, point: Point, relative: float) -> bool:
        """One variable after the other. Returns whether f changed at all."""
        near, far = self._stencil(point.x, self._central, relative)
        probe, changed = Point(point.x.copy(), self._space.empty()), False
        for index in range(self._space.size):
            i = index - self._space.offset
            mine = slice(i, i + 1) if i >= 0 else slice(0)
            moves = [
                self._space.sum(side[mine].sum() - point.x[mine].sum()) for side in (near, far)
            ]
            slopes = [
                (move, (self._value_with(probe, mine, side) - point.fun) / move)
                for move, side in zip(moves, (near, far), strict=True)
                if move != 0
            ]
            probe.x[mine] = point.x[mine]
            point.gradient[mine] = _slope_at_zero(slopes)
            changed = changed or any(slope != 0 for _, slope in slopes)
        return changed

    def gradient_error(self, point: Point) -> Vector:
        return 4 * EPSILON * abs(point.fun) / _step(point.x, self._gradient_step)

    def hessian(self, point: Point) -> Operator:
        if self.hessian_form == "products":
            base = Point.empty(self._space)
            base.copy_from(point)

            def multiply(v: Vector) -> Vector:
                return self.product(base, v)

            return MatrixFree(self._space, multiply, multiply if self._symmetric else None)
        moved, _ = self._stencil(point.x, False, self._relative_step())
        estimate = self._dense_rows if self.hessian_form == "dense" else self._coloured_rows
        rows = estimate(
            moved - point.x, lambda columns: self._change(point, np.where(columns, moved, point.x))
        )
        return self._backend.assemble(rows, symmetrize=self._symmetric)

    def product(self, point: Point, v: Vector) -> Vector:
        """The Hessian or Jacobian at `point` times `v`."""
        space, box, x = self._space, self._box_around(point.x), point.x
        reach = space.max(np.abs(v) / _step(x, self._relative_step()))
        product = space.zeros()
        if not reach > 0:
            return product
        # Entries that would leave the box are differenced backwards instead.
        move = v / reach
        forward = (x + move >= box.lower) & (x + move <= box.upper)
        for sign, part in ((1.0, move * forward), (-1.0, move * ~forward)):
            if space.any(part != 0):
                product += sign * reach * self._change(point, box.project(x + sign * part))
        return product

    def _choose_form(self) -> str:
        options, size = self.options, self._space.size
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
            from taofw._problem.colouring import Colouring  # It imports pyamg, which is slow.

            self._colouring = Colouring(self._backend, self._sparsity, symmetric=self._symmetric)
        return self._colouring.estimate(moves, change)

    def _relative_step(self) -> float:
        # Differences of differences need a longer step to rise above the noise.
        return float(EPSILON ** (1 / 3 if self.for_gradient else 1 / 2))

    def _stencil(self, x: Vector, central: bool, relative: float) -> tuple[Vector, Vector]:
        """Two values for each variable, inside the box; the second is `x` if not `central`."""
        box = self._box_around(x)
        step = _step(x, relative)
        above, below = box.upper - x, x - box.lower
        span = 2.0 if central else 1.0
        one_sided = np.where(
            (above >= span * step) | (above >= below),
            np.minimum(step, above / span),
            -np.minimum(step, below / span),
        )
        if not central:
            return box.project(x + one_sided), x
        both = np.minimum(above, below) >= step
        near = x + np.where(both, step, one_sided)
        far = x + np.where(both, -step, 2 * one_sided)
        return box.project(near), box.project(far)

    def _box_around(self, x: Vector) -> Box:
        """The box, without the bounds that an infeasible method has already crossed."""
        box = self._problem.box
        if not (box.bounded and self._space.any((x < box.lower) | (x > box.upper))):
            return box
        lower = np.where(x < box.lower, -math.inf, box.lower)
        return Box(self._space, lower, np.where(x > box.upper, math.inf, box.upper))

    def _value_with(self, probe: Point, entry: slice, source: Vector) -> float:
        probe.x[entry] = source[entry]
        self._problem.evaluate(probe, gradient=False)
        return probe.fun

    def _change(self, point: Point, x: Vector) -> Vector:
        """g(x) - g(point), or its mirror image where the user's function is undefined at x."""
        probe = Point(x, self._space.empty())
        self._problem.evaluate(probe)
        if probe.fun < math.inf:
            return probe.gradient - point.gradient
        probe.x = self._box_around(point.x).project(2 * point.x - x)
        self._problem.evaluate(probe)
        if probe.fun < math.inf:
            return point.gradient - probe.gradient
        return np.full_like(x, math.nan)


def _step(x: Vector, relative: float) -> Vector:
    return relative * np.maximum(np.abs(x), 1.0)


def _slope_at_zero(secants: list[tuple[float, float]]) -> float:
    """Extrapolate (move, slope) pairs to a move of zero, leaving out undefined ones."""
    finite = [(move, slope) for move, slope in secants if math.isfinite(slope)]
    if not finite:
        return math.nan if secants else 0.0  # A fixed variable has no room to be differenced.
    (a, slope_a), (b, slope_b) = finite[0], finite[-1]
    return slope_a if a == b else (b * slope_a - a * slope_b) / (b - a)
