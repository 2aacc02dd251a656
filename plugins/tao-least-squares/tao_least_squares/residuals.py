"""The cost of a least-squares problem, with its Jacobian, model and noise at any point."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from tao_least_squares.differences import Differences
from tao_least_squares.linear.dense import DenseSystem
from tao_least_squares.linear.iterative import IterativeSystem
from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.normal_factors import NormalFactors
from tao_least_squares.linear.system import System
from tao_least_squares.losses import Loss
from tao_least_squares.memory import Learnt
from tao_least_squares.routines import ResidualRoutines
from taofw import Application, InputError
from taofw.plugin import (
    EPSILON,
    DifferenceOptions,
    Factorization,
    LinearMap,
    Mask,
    MatrixFree,
    Operator,
    OptionReader,
    Point,
    ProblemClass,
    Vector,
    measure_noise,
)

SIGNIFICANT = 8.0  # Times the noise: more than any of a few dozen samples of it will reach.
LEAST_CAUTION = 1e-3  # Leaves Newton's convergence under a robust loss three digits a step.
_RIPPLE = 1e-8  # Of a variable. Smooth residuals ask for difference steps of about 1e-5.
_HIGHEST = 100.0  # Times the first residuals; the core distrusts a noise above 1e-3 of this level.
_COARSEST = 1e-2  # As a relative precision; it still leaves difference steps of 20%.
_ZERO = 1e-8  # A variable this far below its largest value is rounded as if it were no smaller.


class _Values(dict[str, Any]):
    """A point's `class_values`. Checkpoints hold the entries, from which the attributes follow."""

    jacobian: LinearMap | None = None
    given: Any = None
    model: LinearModel | None = None


class Residuals(ProblemClass):
    """A complete point has its residuals and Jacobian; all else here is derived from those."""

    memory: Learnt
    factorization: Factorization | None = None
    """For sparse systems; a method that has one lends it."""

    def load(self, application: Application, options: OptionReader) -> None:
        super().load(application, options)
        self.options = options.read(DifferenceOptions)
        with self.space.together():
            self.loss = Loss(application.loss, application.f_scale)
        if len(set(self.space.gather(self.loss.signature))) > 1:
            raise InputError("every rank must have the same loss and f_scale")
        self.user = ResidualRoutines(self)
        self.differences_jacobian = application.jacobian is None or self.options.for_matrix
        self.approximates_gradient = self.differences_jacobian
        zeros = self.space.zeros
        self.memory = Learnt(zeros(), zeros(), zeros())
        self.memory.central = self.options.fd_order == 2
        self._differences: Differences | None = None
        self._factors: NormalFactors | None = None
        self._latest: LinearMap | None = None

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        residual = self.user.residual(point.x)
        with self.space.together():
            cost = float(self.loss.terms(residual).cost.sum())
        cost = self.space.sum(cost if np.isfinite(residual).all() else math.inf)
        point.fun = cost if math.isfinite(cost) else math.inf
        point.has_gradient, point.class_values = False, _Values(residual=residual)
        if gradient and point.fun < math.inf:
            self.complete(point)

    def complete(self, point: Point) -> None:
        if point.has_gradient:
            return
        values = _Values(residual=self.residual(point))
        self.counters.njev += 1
        if self.differences_jacobian:
            values["central"] = self.memory.central
            jacobian, values["accuracy"] = self.differenced(point, central=self.memory.central)
        else:
            jacobian, values.given = self._given_jacobian(point.x)
            values["accuracy"] = self.user.jacobian_precision * (4 + math.sqrt(self.space.size))
        rows = jacobian.rows
        values["rows"] = (rows.data, rows.indices, rows.indptr) if jacobian.is_sparse else rows
        values.jacobian = self._latest = jacobian
        point.class_values, point.has_gradient = values, True
        model = self.model(point)
        point.gradient[:] = model.gradient
        if not self.space.all(np.isfinite(model.gradient) & np.isfinite(model.norms)):
            point.fun = math.inf

    def hessian(self, point: Point) -> Operator:
        """Gauss and Newton's approximation, AᵀA."""
        model = self.model(point)
        self.counters.nhev += 1
        if model.jacobian.has_entries:
            rows = model.jacobian.normal_rows(model.root**2)
            return self.backend.assemble(rows, symmetrize=True)

        def multiply(v: Vector) -> Vector:
            return model.multiply_transposed(model.multiply(v))

        return MatrixFree(self.space, multiply, multiply)

    def residual(self, point: Point) -> Vector:
        """At an evaluated point; to be read only."""
        assert point.class_values is not None
        residual: Vector = point.class_values["residual"]
        return residual

    def jacobian(self, point: Point) -> LinearMap:
        """At a complete point. One without entries is valid until the next call for another."""
        values = self._values(point)
        rows, known = values["rows"], values.jacobian
        # The user's operator may be one object that each call updates.
        if rows is None and (known is None or known is not self._latest):
            (self._latest, values.given), values.model = self._given_jacobian(point.x), None
            known = self._latest
        elif known is None:
            shape = (self.user.range.space.local_size, self.space.size)
            rows = scipy.sparse.csr_array(rows, shape=shape) if isinstance(rows, tuple) else rows
            known = self.backend.assemble_map(rows, self.user.range)
        values.jacobian = known
        return known

    def model(self, point: Point, caution: float = 1.0) -> LinearModel:
        """At a complete point. Under a robust loss, a row's curvature is kept above `caution`
        times that of the parabola which bounds its cost from above."""
        jacobian, values = self.jacobian(point), self._values(point)
        plain = caution == 1 or self.loss.is_linear
        if plain and values.model is not None:
            return values.model
        model = self.model_of(jacobian, values["residual"], values["accuracy"], caution)
        values.model = model if plain else values.model
        return model

    def model_of(
        self, jacobian: LinearMap, residual: Vector, accuracy: float, caution: float = 1.0
    ) -> LinearModel:
        _, weight, curvature = self.loss.terms(residual)
        curvature = np.maximum(curvature, caution * np.abs(weight))
        return LinearModel(jacobian, weight * residual, curvature, accuracy)

    def system(
        self, model: LinearModel, scale: Vector, free: Mask, held: Vector | None = None
    ) -> System:
        scale = np.where(scale > 0, scale, 1.0)
        if model.is_dense:
            return DenseSystem(model, scale, free, held)
        if self._factors is None:
            self._factors = NormalFactors(self.backend, self.factorization, self.memory.factored)
        self._factors.memory = self.memory.factored
        return IterativeSystem(model, scale, free, held, self._factors, self.counters.counts)

    def free(self, point: Point) -> Mask:
        """The variables that no bound holds."""
        x, g, box = point.x, point.gradient, self.box
        held = ((x <= box.lower) & (g > 0)) | ((x >= box.upper) & (g < 0))
        return ~held & (box.lower < box.upper)

    def observe(self, point: Point, model: LinearModel | None = None) -> None:
        """Note the scales at an iterate, which is complete or has this `model`."""
        memory, model = self.memory, model or self.model(point)
        extents = np.abs(point.x) if self.x_scale is None else self.x_scale
        memory.extents = np.maximum(memory.extents, extents)
        memory.norms = np.maximum(memory.norms, model.norms)
        memory.effects = np.maximum(memory.effects, model.norms * np.abs(point.x))

    def former_sizes(self, model: LinearModel) -> Vector:
        """The variables' extents; less where a column has grown as its variable shrank."""
        memory, norms = self.memory, model.norms
        most = np.divide(memory.effects, norms, out=memory.extents.copy(), where=norms > 0)
        return np.minimum(memory.extents, most)

    def rounding(self, point: Point, model: LinearModel | None = None) -> Vector:
        """Each residual's error if it is computed in double precision. A residual near 0 may be
        the difference of large terms, which the Jacobian reveals."""
        model = model or self.model(point)
        terms = model.row_norms(np.maximum(np.abs(point.x), _ZERO * self.former_sizes(model)))
        return EPSILON * (np.abs(self.residual(point)) + terms)

    def noise(self, point: Point, model: LinearModel | None = None) -> Vector:
        """Each residual's error, with what has been measured of it."""
        measured = 0.0 if self.memory.noise is None else self.memory.noise
        returned = (self.user.precision - EPSILON) * np.abs(self.residual(point))
        return self.rounding(point, model) + returned + measured

    def fall(self, point: Point, trial: Point, noise: Vector) -> tuple[float, float]:
        """How much lower the cost is at `trial`, and how much of that `noise` could explain."""
        if trial.fun == math.inf:
            return -math.inf, 0.0
        before, after = self.residual(point), self.residual(trial)
        fall = self.space.sum(self.loss.fall(before, after).sum())
        return fall, self.cost_noise(point, noise * (before != after))

    def cost_noise(self, point: Point, noise: Vector) -> float:
        residual, space = self.residual(point), self.user.range.space
        cost, weight, _ = self.loss.terms(residual)
        errors = np.abs(weight * residual) * noise + EPSILON * cost * (noise > 0)
        return space.norm(errors) + 0.5 * space.dot(np.abs(weight) * noise, noise)

    def sharpen(self, point: Point) -> bool:
        """Go over to central differences, from `point` on. Returns whether that is a change."""
        if not self.differences_jacobian:
            return False
        if changes := not self.noted(point, "central"):
            self.memory.central = True
            self.differentiate_again(point)
        # Steps that have become so short may follow the ripples of a noise that nobody measured.
        steps = self.memory.steps[1]
        follows_ripples = self.space.any((steps > 0) & (steps < _RIPPLE * np.abs(point.x)))
        return (follows_ripples and self.measure_noise(point)) or changes

    def refine(self, point: Point, sizes: Vector) -> tuple[float, bool]:
        """The noise is that of each residual."""
        memory, norm, rounding = self.memory, self.user.range.space.norm, self.rounding(point)
        level, before = _HIGHEST * memory.first_residual, norm(self.noise(point))
        noise, _ = measure_noise(self.user.residual, point.x, self.box, sizes, EPSILON, level)
        is_noisy = norm(noise) > norm(rounding)
        memory.noise = noise if is_noisy else None
        share = EPSILON * norm(noise) / norm(rounding) if norm(rounding) else _COARSEST
        memory.precision = min(share, _COARSEST) if is_noisy else EPSILON
        self.precision.noise = self.cost_noise(point, noise) if is_noisy else 0.0
        # Estimates of the same noise differ by less than a factor of two.
        changed = not before / 2 <= norm(self.noise(point)) <= 2 * before
        if changed and self.differences_jacobian:
            memory.steps = tuple(np.zeros_like(v) for v in memory.steps)
            self.differentiate_again(point)
            memory.norms = self.model(point).norms
        elif self.differences_jacobian and memory.steps:
            # Shorter steps show the error of truncation, which at an inflection no bend does.
            gradient, (forward, central, sizes) = point.gradient.copy(), memory.steps
            memory.steps = forward, central / 2, sizes
            self.differentiate_again(point)
            model = self.model(point)
            most = _COARSEST**2 * model.column_norms(np.abs(model.b))
            self.precision.slope_noise = np.minimum(np.abs(point.gradient - gradient), most)
        return self.precision.noise, changed

    def difference_steps(self, x: Vector) -> Vector:
        memory = self.memory
        least: Vector = EPSILON ** (1 / 3) * memory.felt
        return np.maximum(memory.steps[1], least) if memory.steps else least

    def describe_noise(self) -> str:
        space, noise = self.user.range.space, self.memory.noise
        return (
            "" if noise is None else f"{space.norm(noise) / space.size**0.5:.0e} in each residual"
        )

    def differentiate_again(self, point: Point) -> None:
        """If the new Jacobian is undefined, the point keeps its old one."""
        twin = Point(point.x, self.space.empty(), point.fun, class_values=point.class_values)
        self.complete(twin)
        if twin.fun < math.inf:
            point.copy_from(twin)
        else:
            self.note(point, central=True)

    def noted(self, point: Point, key: str) -> Any:
        """What is kept with `point` under `key`, or None."""
        return self._values(point).get(key)

    def note(self, point: Point, **entries: Any) -> None:
        """Add to what is kept with `point`."""
        old = self._values(point)
        point.class_values = new = _Values(old, **entries)
        vars(new).update(vars(old))

    def differenced(self, point: Point, *, central: bool) -> tuple[LinearMap, float]:
        """The Jacobian by differences, and the relative error of its columns."""
        self._differences = self._differences or Differences(self, self.user, self.options)
        return self._differences.at(point.x, self.residual(point), self.memory, central=central)

    def _given_jacobian(self, x: Vector) -> tuple[LinearMap, Any]:
        """√x and its kin have no derivative on a bound, so it is then taken just inside."""
        jacobian, given = self.user.jacobian(x)
        box, space = self.box, self.space
        inwards = 1.0 * (x <= box.lower) - (x >= box.upper) if box.bounded else None
        if inwards is None or not space.any(inwards != 0):
            return jacobian, given
        sums = jacobian.multiply_transposed(np.ones(jacobian.range.local_size))
        if not space.any(stuck := (inwards != 0) & ~np.isfinite(sums)):
            return jacobian, given
        sizes = np.where(x != 0, np.abs(x), np.where(self.memory.extents, self.memory.extents, 1.0))
        return self.user.jacobian(box.project(x + stuck * inwards * EPSILON * sizes))

    def _values(self, point: Point) -> _Values:
        if not isinstance(point.class_values, _Values):  # It comes from a checkpoint.
            point.class_values = _Values(point.class_values or {})
        return point.class_values
