"""A square linear map on the vectors of a `Space`, whatever library holds it.

Only `multiply` is required. What needs the entries raises a clear error for a matrix-free
operator, and `has_entries` tells beforehand. All methods are collective.
"""

import abc
import math
import pkgutil
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Mask, Space, Vector
from taofw._options.declare import Options, option

if TYPE_CHECKING:
    from taofw._linalg.multigrid.hierarchy import Hierarchy

Apply = Callable[[Vector], Vector]
SubsetType = Literal["local", "redistribute", "mask"]

_COARSENING = "taofw._linalg.multigrid.building:coarsen"


@attrs.frozen
class SubsetOptions(Options):
    """How a method holds the system on the free variables."""

    subset_type: SubsetType = option(
        "local",
        "Rows of the reduced system stay on their ranks, are spread evenly, or are masked in "
        "place (always so for a matrix-free operator)",
    )


class Operator(abc.ABC):
    """A Hessian, a Jacobian or a part of one. No method changes it."""

    has_entries = False
    is_sparse = False
    rounding = 1e-10
    """The relative error that its entries may carry; in double precision, that of a long sum."""
    block_size = 1
    """How many consecutive variables belong to one node of a system of PDEs, if that was said."""
    near_null_space: Vector | None = None
    """This rank's rows of the user's vectors, one a column, that the matrix nearly annihilates."""
    dense: Vector | None = None
    """The entries, to be read only, if they are one NumPy array."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.stand_in: Operator | None = None
        """The user's separate preconditioning matrix; shifts and restrictions carry it along."""
        self.origin: tuple[Operator, weakref.ref[Restriction]] | None = None
        """Of a restricted operator: the whole one, and the restriction while that is in use."""

    @property
    def preconditioning(self) -> "Operator":
        """The operator to build preconditioners from."""
        return self.stand_in or self

    @abc.abstractmethod
    def multiply(self, v: Vector) -> Vector:
        """A v, as a new array."""

    def multiply_transposed(self, v: Vector) -> Vector:
        """Aᵀ v, as a new array; `has_transpose` tells whether it is available."""
        raise self._needs_entries("a product with the transpose")

    @property
    def has_transpose(self) -> bool:
        return self.has_entries

    def transposed(self) -> "Operator":
        """Aᵀ, with entries if A has them."""
        result = MatrixFree(self.space, self.multiply_transposed, self.multiply)
        result.stand_in = self.stand_in and self.stand_in.transposed()
        return result

    def diagonal(self) -> Vector | None:
        """The diagonal as a new array, or None if it is unknown."""
        return None

    def absolute_row_sums(self) -> Vector | None:
        """Σⱼ |aᵢⱼ| for each row, or None if the entries are unknown."""
        return None

    def local_rows(self) -> Any:
        """This rank's rows, with global column indices, as a SciPy CSR array to be read only."""
        raise self._needs_entries("reading the rows")

    def local_block(self) -> Any:
        """This rank's rows and columns as a SciPy CSR array to be read only."""
        rows, first = self.local_rows(), self.space.offset
        return rows if self.space.ranks == 1 else rows[:, first : first + self.space.local_size]

    def factor(self) -> Apply | None:
        """The inverse by a direct factorization, or None if the matrix is singular."""
        raise self._needs_entries("a direct factorization")

    def hierarchy(self, fixed: Mask | None = None) -> "Hierarchy":
        """A new algebraic multigrid hierarchy of a symmetric matrix, less its `fixed` variables."""
        if not self.has_entries:
            raise self._needs_entries("algebraic multigrid")
        # Loaded by name, as the parts in the registry are: it imports numba, which is slow.
        hierarchy: Hierarchy = pkgutil.resolve_name(_COARSENING)(self, fixed)
        return hierarchy

    def shifted(self, shift: float | Vector, row_scale: Vector | None = None) -> "Operator":
        """diag(row_scale) A + diag(shift)."""
        diagonal = np.array(np.broadcast_to(shift, self.space.local_size), dtype=np.float64)
        result = self._combine(row_scale, None, diagonal)
        result.block_size, result.near_null_space = self.block_size, self.near_null_space
        if self.stand_in is not None:
            result.stand_in = self.stand_in.shifted(diagonal, row_scale)
        return result

    def scaled(self, scale: Vector) -> "Operator":
        """diag(scale) A diag(scale)."""
        result = self._combine(scale, scale, self.space.zeros())
        result.block_size = self.block_size
        if self.near_null_space is not None:
            result.near_null_space = self.near_null_space / scale[:, None]
        if self.stand_in is not None:
            result.stand_in = self.stand_in.scaled(scale)
        return result

    def restrict(self, free: Mask, subset_type: SubsetType = "local") -> "Restriction":
        """The rows and columns of the `free` variables."""
        if not (self.has_entries and self.preconditioning.has_entries):
            subset_type = "mask"
        result = self._restrict(free, subset_type)
        if self.stand_in is not None:
            result.operator.stand_in = self.stand_in._restrict(free, subset_type).operator
            result.operator.stand_in.origin = self.stand_in, weakref.ref(result)
        result.operator.origin = self, weakref.ref(result)
        return result

    def is_dominant(self, rows: Mask) -> bool:
        """Whether Gershgorin's theorem shows a symmetric matrix to be semidefinite on `rows`."""
        diagonal, sums = self.diagonal(), self.absolute_row_sums()
        if diagonal is None or sums is None:
            return False
        return self.space.all((sums <= (2 + 2e-12) * diagonal) | ~rows)

    def asymmetry(self) -> float:
        """‖A - Aᵀ‖ / ‖A‖, roughly, from two products; NaN if an entry is not finite."""
        u, v = self.space.noise(1), self.space.noise(2)
        diagonal = self.diagonal()
        # Balancing keeps huge rows from hiding the others.
        weight = 1.0 if diagonal is None else np.where(diagonal, np.abs(diagonal), 1.0) ** -0.5
        u *= weight
        v *= weight
        a_u, a_v = self.multiply(u), self.multiply(v)
        gap = abs(self.space.sum(v.dot(a_u) - u.dot(a_v)))
        size = self.space.norm(a_v * weight)
        return gap / (size or 1.0) if math.isfinite(gap + size) else math.nan

    def _combine(self, left: Vector | None, right: Vector | None, shift: Vector) -> "Operator":
        """diag(left) A diag(right) + diag(shift). Back ends with entries assemble it."""
        return _Combination(self, left, right, shift)

    def _restrict(self, free: Mask, subset_type: SubsetType) -> "Restriction":
        """Back ends with entries override this for the types that extract rows."""
        keep = free.astype(np.float64)
        return _Masked(self._combine(keep, keep, 1.0 - keep), free, self.space)

    def _needs_entries(self, what: str) -> InputError:
        return InputError(
            f"{what} needs the entries of the matrix, but it is matrix-free: give an assembled "
            "matrix or a preconditioning matrix, or choose the preconditioner none"
        )


class Restriction:
    """An operator on the free variables, and the way of vectors to and from its space."""

    def __init__(self, operator: Operator, free: Mask, full_space: Space) -> None:
        self.operator = operator
        self.free = free
        self.full_space = full_space

    def gather(self, full: Vector) -> Vector:
        """A new vector of `operator.space` with the free entries of `full`."""
        return full[self.free]

    def scatter(self, reduced: Vector) -> Vector:
        """A new full vector, zero but for the free entries."""
        full = self.full_space.zeros()
        full[self.free] = reduced
        return full


class _Masked(Restriction):
    """Keeps the full size: the other variables get identity rows and zero entries."""

    def gather(self, full: Vector) -> Vector:
        return np.where(self.free, full, 0.0)

    def scatter(self, reduced: Vector) -> Vector:
        return self.gather(reduced)


class MatrixFree(Operator):
    """An operator known only by its products, which must return new arrays."""

    def __init__(self, space: Space, multiply: Apply, transposed: Apply | None = None) -> None:
        super().__init__(space)
        self._multiply = multiply
        self._transposed = transposed

    def multiply(self, v: Vector) -> Vector:
        return self._multiply(v)

    def multiply_transposed(self, v: Vector) -> Vector:
        return (self._transposed or super().multiply_transposed)(v)

    @property
    def has_transpose(self) -> bool:
        return self._transposed is not None


class _Combination(Operator):
    def __init__(
        self, inner: Operator, left: Vector | None, right: Vector | None, shift: Vector
    ) -> None:
        super().__init__(inner.space)
        self._inner = inner
        self._left = 1.0 if left is None else left.copy()
        self._right = 1.0 if right is None else right.copy()
        self._shift = shift

    def multiply(self, v: Vector) -> Vector:
        return self._left * self._inner.multiply(self._right * v) + self._shift * v

    def multiply_transposed(self, v: Vector) -> Vector:
        return self._right * self._inner.multiply_transposed(self._left * v) + self._shift * v

    @property
    def has_transpose(self) -> bool:
        return self._inner.has_transpose

    def diagonal(self) -> Vector | None:
        inner = self._inner.diagonal()
        return None if inner is None else self._left * inner * self._right + self._shift
