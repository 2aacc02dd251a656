"""One constraint of the user's: its rows on this rank, their values and their derivatives.

With PETSc's vectors, values that come as a `Vec` keep its layout. Numbers, NumPy arrays and SciPy
matrices are `whole`: every rank gives all of them, and keeps an even share of the rows.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from tao_constrained.forms import Form, require_limits
from tao_constrained.problem.precision import epsilon_of_data
from taofw import InputError, InputTypeError
from taofw.plugin import (
    EPSILON,
    Backend,
    JacobianDifferences,
    LinearMap,
    Operator,
    ProblemClass,
    Vector,
)

_INFINITY = np.finfo(np.float64).max / 4  # The value of PETSc.INFINITY.


class Block:
    """Its constructor evaluates the function at `x`, since only that tells the number of rows."""

    def __init__(self, form: Form, problem: ProblemClass, x: Vector) -> None:
        self.form, self.name = form, form.name
        self._problem, self._backend = problem, problem.backend
        self._vector_type = type(problem.backend.lend("x"))
        self.is_linear = form.function is None
        with problem.space.together():
            first = self._template() if self.is_linear else self._call(form.function, x)
            self.is_whole = not self._is_spread(first)
            size = _numbers(first, f"the value of {self.name}").size if self.is_whole else None
            if size == 0:
                raise InputError(f"{self.name} has no rows: leave it out")
        self.backend = self._range(first, size)
        self.space = space = self.backend.space
        self._mine = slice(space.offset, space.offset + space.local_size)
        with space.together():
            self.lower = self._limit(form.lower, "lower")
            self.upper = self._limit(form.upper, "upper")
            require_limits(self.lower, self.upper, self.name, space.offset)
        self.matrix = self._read_map(form.matrix, f"A of {self.name}") if self.is_linear else None
        self.differences, self.data_epsilon = None, EPSILON
        if self.matrix is not None:
            self.first_values = self.matrix.multiply(x)
            if not space.all(np.isfinite(self.first_values)):
                raise InputError(f"A of {self.name} has an entry that is NaN or infinite")
            rows = self.matrix.rows if self.matrix.has_entries else np.empty(0)
            entries = rows.ravel() if isinstance(rows, np.ndarray) else rows.data
            self.data_epsilon = epsilon_of_data(space, (entries, self.lower, self.upper))
            return
        self.first_values = self._entries(first, f"the value of {self.name}")
        if form.jacobian is None:
            self.differences = JacobianDifferences(
                self.values,
                self._backend,
                self.backend,
                problem.box,
                sparsity=form.sparsity,
                x_scale=problem.x_scale,
            )

    def values(self, x: Vector) -> Vector:
        if self.matrix is not None:
            return self.matrix.multiply(x)
        with self.space.together():
            return self._entries(self._call(self.form.function, x), f"the value of {self.name}")

    def jacobian(self, x: Vector, values: Vector, precision: float) -> LinearMap:
        if self.matrix is not None:
            return self.matrix
        if self.differences is not None:
            return self.differences.at(x, values, central=True, precision=precision)
        with self.space.together():
            matrix = self._call(self.form.jacobian, x)
        return self._read_map(matrix, f"the Jacobian of {self.name}")

    def hessian(self, x: Vector, multipliers: Vector) -> Operator:
        """Σ multipliersᵢ ∇²cᵢ(x), from the user's routine."""
        backend, space, name = self._backend, self._backend.space, f"the Hessian of {self.name}"
        weights = self.export(self.collect(multipliers))
        with space.together():
            matrix = self._call(self.form.hessian, x, weights)
        if not self._is_foreign(matrix):
            with space.together():
                return backend.operator(matrix, name, volatile=True)
        with space.together():
            rows = _whole_matrix(matrix, (space.size, space.size), name)
        mine = rows[space.offset : space.offset + space.local_size]
        return backend.assemble(mine, symmetrize=False)

    def collect(self, entries: Vector) -> Vector:
        """What `export` needs of a vector of this rank's rows."""
        return np.concatenate(self.space.gather(entries)) if self.is_whole else entries

    def export(self, collected: Vector) -> Any:
        """A new vector of the kind in which the user gives values."""
        return collected.copy() if self.is_whole else self.backend.export(collected.copy())

    def read(self, value: Any, name: str) -> Vector:
        """This rank's rows of such a vector."""
        with self.space.together():
            return self._entries(value, name)

    def _call(self, routine: Any, x: Vector, *others: Any) -> Any:
        return self._problem.routines.call(routine, x, *others)

    def _template(self) -> Any:
        matrix = self.form.matrix
        if hasattr(matrix, "createVecLeft"):
            if self._vector_type is np.ndarray:
                raise InputTypeError(f"A of {self.name} is a PETSc.Mat, so x must be a PETSc.Vec")
            return matrix.createVecLeft()
        if self._is_spread(matrix):
            return np.zeros(1)
        shape = matrix.shape if hasattr(matrix, "shape") else np.shape(matrix)
        return np.zeros(shape[0] if len(shape) > 1 else 1)

    def _is_spread(self, value: Any) -> bool:
        return self._vector_type is not np.ndarray and isinstance(value, self._vector_type)

    def _is_foreign(self, matrix: Any) -> bool:
        """Whether a matrix is NumPy's or SciPy's, and the back end another."""
        is_plain = scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray | list | tuple)
        return is_plain and self._vector_type is not np.ndarray

    def _range(self, first: Any, size: int | None) -> Backend:
        if size is None:
            return type(self._backend)(first, f"the value of {self.name}")
        space = self._backend.space
        if len(set(space.gather(size))) > 1:
            raise InputError(
                f"{self.name} returns an array of another size on each rank: return a PETSc.Vec, "
                "or all of the values on every rank"
            )
        # PETSc's own division, so that a matrix of default sizes fits.
        return self._backend.resized(size // space.ranks + (space.rank < size % space.ranks))

    def _entries(self, value: Any, name: str) -> Vector:
        if self._is_spread(value):
            return self.backend.entries(value, name).copy()
        array = _numbers(value, name)
        if array.size != self.space.size:
            raise InputError(
                f"{name} has {array.size} entries, but the constraint has {self.space.size} rows"
            )
        return array[self._mine].copy()

    def _limit(self, given: Any, side: str) -> Vector:
        name = f"the {side} limit of {self.name}"
        if not self._is_spread(given) and (array := _numbers(given, name)).size == 1:
            given = np.full(self.space.size, array.item())
        limit = self._entries(given, name)
        return np.where(np.abs(limit) >= _INFINITY, np.copysign(math.inf, limit), limit)

    def _read_map(self, matrix: Any, name: str) -> LinearMap:
        backend, space = self._backend, self._backend.space
        gradients = matrix if isinstance(matrix, list | tuple) and len(matrix) else [matrix]
        if self._is_spread(gradients[0]):
            with space.together():
                mine = np.array([backend.entries(gradient, name) for gradient in gradients])
            matrix = np.hstack(space.gather(mine))
        if not self._is_foreign(matrix):
            with space.together():
                return backend.linear_map(matrix, self.backend, name)
        with space.together():
            rows = _whole_matrix(matrix, (self.space.size, space.size), name)
        return backend.assemble_map(rows[self._mine], self.backend)


def _real(value: Any, name: str) -> Vector:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has entries of unequal shape") from None
    if array.dtype.kind not in "biuf":
        kind = "is complex" if array.dtype.kind == "c" else f"is {value!r:.60}"
        raise InputTypeError(f"{name} must hold real numbers, but it {kind}")
    return array.astype(np.float64, copy=False)


def _numbers(value: Any, name: str) -> Vector:
    array = _real(value, name)
    if array.size != max(array.shape, default=1):
        raise InputError(f"{name} has shape {array.shape}, but must be a number or a vector")
    return array.reshape(-1)


def _whole_matrix(matrix: Any, shape: tuple[int, int], name: str) -> Any:
    if scipy.sparse.issparse(matrix):
        rows = scipy.sparse.csr_array(matrix, copy=True)
        rows.data = _real(rows.data, name)
    else:
        rows = np.array(_real(matrix, name), ndmin=2)
    if rows.shape != shape:
        raise InputError(f"{name} has shape {rows.shape}, but must have {shape}")
    return rows
