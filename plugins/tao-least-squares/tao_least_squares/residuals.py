"""The cost of a least-squares problem, with its Jacobian, model and noise at any point."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from tao_least_squares.linear.dense import DenseSystem
from tao_least_squares.linear.iterative import Factored, IterativeSystem, NormalFactors
from tao_least_squares.linear.model import LinearModel
from tao_least_squares.linear.system import System
from tao_least_squares.losses import Loss
from tao_least_squares.routines import ResidualRoutines
from taofw import Application, InputError
from taofw.plugin import (
    EPSILON,
    DifferenceOptions,
    Factorization,
    JacobianDifferences,
    LinearMap,
    Mask,
    MatrixFree,
    Operator,
    OptionReader,
    Point,
    ProblemClass,
    Vector,
)

_MOST_DENSE_ENTRIES = 2.5e8  # 2 GB, and differencing holds several such arrays.
_ZERO = 1e-8  # A variable this far below its largest value is rounded as if it were no smaller.


class _Values(dict[str, Any]):
    """A point's `class_values`. Checkpoints hold the entries, from which the attributes follow."""

    jacobian: LinearMap | None = None
    given: Any = None
    model: LinearModel | None = None


@attrs.define(eq=False)
class Learnt:
    """What a solve has learnt of the problem."""

    extents: Vector
    """Each variable's largest magnitude, or its `x_scale`."""
    norms: Vector
    """The largest norm of each column of the Jacobian."""
    first_size: float = 0.0
    """The norm of the first residuals and of the terms that they are made of."""
    central: bool = False
    steps: tuple[Vector, ...] = ()
    """Those of the differences."""
    noise: Vector | None = None
    noise_at: float = math.inf
    """The cost where noise was last looked for."""
    precision: float = EPSILON
    """The noise relative to the residuals and their terms."""
    factored: Factored = attrs.Factory(Factored)


class Residuals(ProblemClass):
    """A complete point has its residuals and Jacobian; all else here is derived from those."""

    memory: Learnt
    factorization: Factorization | None = None
    """For sparse systems; a method that has one lends it."""

    def load(self, application: Application, options: OptionReader) -> None:
        super().load(application, options)
        self.options = options.read(DifferenceOptions)
        self.loss = Loss(application.loss, application.f_scale)
        self.user = ResidualRoutines(self)
        self.differences_jacobian = application.jacobian is None or self.options.for_matrix
        self.memory = Learnt(self.space.zeros(), self.space.zeros())
        self.memory.central = self.options.fd_order == 2
        self._differences: JacobianDifferences | None = None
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
            jacobian = self.differenced(point, central=self.memory.central)
            values |= {"central": self.memory.central, "accuracy": self._difference_accuracy()}
        else:
            jacobian, values.given = self.user.jacobian(point.x)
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
            (self._latest, values.given), values.model = self.user.jacobian(point.x), None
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

    def observe(self, point: Point) -> None:
        """Note the scales at a complete iterate."""
        memory, model = self.memory, self.model(point)
        extents = np.abs(point.x) if self.x_scale is None else self.x_scale
        memory.extents = np.maximum(memory.extents, extents)
        memory.norms = np.maximum(memory.norms, model.norms)
        if not memory.first_size:
            terms = np.abs(self.residual(point)) + model.row_norms(point.x)
            memory.first_size = model.range.norm(terms)

    def rounding(self, point: Point, model: LinearModel | None = None) -> Vector:
        """Each residual's error if it is computed in double precision. A residual near 0 may be
        the difference of large terms, which the Jacobian reveals."""
        sizes = np.maximum(np.abs(point.x), _ZERO * self.memory.extents)
        terms = (model or self.model(point)).row_norms(sizes)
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
        weighted = self.loss.terms(residual).weight * noise
        return space.norm(weighted * residual) + 0.5 * space.dot(np.abs(weighted), noise)

    def sharpen(self, point: Point) -> bool:
        """Go over to central differences, from `point` on. Returns whether that is a change."""
        if not self.differences_jacobian or self._values(point).get("central"):
            return False
        self.memory.central = True
        self.differentiate_again(point)
        return True

    def differentiate_again(self, point: Point) -> None:
        """If the new Jacobian is undefined, the point keeps its old one."""
        twin = Point(point.x, self.space.empty(), point.fun, class_values=point.class_values)
        self.complete(twin)
        if twin.fun < math.inf:
            point.copy_from(twin)
        else:
            self.note(point, central=True)

    def note(self, point: Point, **entries: Any) -> None:
        """Add to what is kept with `point`."""
        old = self._values(point)
        point.class_values = new = _Values(old, **entries)
        vars(new).update(vars(old))

    def differenced(self, point: Point, *, central: bool) -> LinearMap:
        differences, memory = self._differences or self._new_differences(), self.memory
        if memory.steps:
            differences.memory = type(differences.memory)(*memory.steps)
        jacobian = differences.at(
            point.x,
            self.residual(point),
            central=central,
            precision=self._precision(),
            noise=memory.noise,
        )
        memory.steps = attrs.astuple(differences.memory, recurse=False)
        return jacobian

    def _precision(self) -> float:
        return max(self.user.precision, self.memory.precision)

    def _difference_accuracy(self) -> float:
        """One poor column must not make the others' weak directions count as none."""
        assert self._differences is not None
        best = self._precision() ** (2 / 3 if self.memory.central else 1 / 2)
        return float(min(max(2 * self._differences.error, best), 30 * best, 1e-4))

    def _new_differences(self) -> JacobianDifferences:
        app, range_ = self.application, self.user.range
        pattern = app.matrix if app.sparsity is None and self.options.fd_coloring else app.sparsity
        pattern = None if self.options.fd else pattern
        if pattern is None and range_.space.local_size * self.space.size > _MOST_DENSE_ENTRIES:
            raise InputError(
                f"a dense Jacobian of {range_.space.size} x {self.space.size} is too large to "
                "difference: give its sparsity, or a routine for it"
            )
        self._differences = JacobianDifferences(
            self.user.residual,
            self.backend,
            range_,
            self.box,
            sparsity=pattern,
            x_scale=self.x_scale,
        )
        return self._differences

    def _values(self, point: Point) -> _Values:
        if not isinstance(point.class_values, _Values):  # It comes from a checkpoint.
            point.class_values = _Values(point.class_values or {})
        return point.class_values
