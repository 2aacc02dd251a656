"""A factorization of AᵀA + λ D², as the preconditioner of a sparse system."""

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from tao_least_squares.linear.model import LinearModel
from taofw.plugin import EPSILON, Backend, Factorization, Mask, Operator, Vector

_LEAST_SHIFT = 1e3 * EPSILON  # Of the diagonal, so that a singular AᵀA can be factored.
_SINGULAR_SHIFT = 1e4  # Times the least; weaker directions then cost an iteration each.
_MOST_FILL = 200  # Entries of AᵀA, or of its factor, for each entry of A.


@attrs.define(eq=False)
class Factored:
    """The rows of the matrix that was last factored, as CSR's three arrays."""

    arrays: tuple[Any, ...] = ()
    refused: bool = False
    """Whether factors would be too large."""
    is_singular: bool = False
    """Whether a solve has strayed into a null space."""
    suits_singular: bool = False
    """Whether that was known when the matrix was factored."""


class NormalFactors:
    """The preconditioner. Without entries, or where they fill in too much, it is the diagonal."""

    def __init__(
        self, backend: Backend, factorization: Factorization | None, memory: Factored
    ) -> None:
        self._backend, self._factorization, self.memory = backend, factorization, memory
        self._arrays: tuple[Any, ...] = ()
        self._inverse: Any = None

    def inverse(self) -> Any:
        """The function that applies the factors in `memory`; None if there are none."""
        if self._arrays is not self.memory.arrays:  # The solve has been resumed.
            self._factor(self._assemble(self.memory.arrays) if self.memory.arrays else None)
        return self._inverse

    def least_shift(self, model: LinearModel) -> Vector:
        """Of the diagonal. The factors magnify the errors in a null space by its inverse."""
        share = max(_LEAST_SHIFT, model.accuracy)
        return (_SINGULAR_SHIFT if self.memory.is_singular else 1.0) * share * model.norms**2

    def renew(self, model: LinearModel, free: Mask, shift: Vector) -> bool:
        """Factor the free part of AᵀA + diag(shift), if that is affordable."""
        jacobian, space, first = model.jacobian, model.space, not self.memory.arrays
        if self.memory.refused or not jacobian.has_entries:
            return False
        room = _MOST_FILL * (space.sum(jacobian.rows.nnz) + space.size)
        widths = np.diff(jacobian.rows.indptr).astype(np.float64)
        if first and min(space.sum(widths.dot(widths)), space.size**2) > room:
            self.memory.refused = True
            return False
        matrix = self._backend.assemble(jacobian.normal_rows(model.root**2), symmetrize=False)
        matrix = matrix if space.all(free) else matrix.scaled(free.astype(np.float64))
        matrix = matrix.shifted(np.where(free, shift + self.least_shift(model), 1.0))
        if first and self._factorization and self._factorization.cost(matrix).entries > room:
            self.memory.refused = True
            return False
        rows = matrix.local_rows()
        self.memory.arrays = rows.data, rows.indices, rows.indptr
        self.memory.suits_singular = self.memory.is_singular
        self._factor(matrix)
        return True

    def _assemble(self, arrays: tuple[Any, ...]) -> Operator:
        space = self._backend.space
        rows = scipy.sparse.csr_array(arrays, shape=(space.local_size, space.size))
        return self._backend.assemble(rows, symmetrize=False)

    def _factor(self, matrix: Operator | None) -> None:
        self._arrays, self._inverse = self.memory.arrays, None
        if matrix is None:
            return
        if self._factorization is None:
            self._inverse = matrix.factor()
        elif self._factorization.factor(matrix, definite=True):
            self._inverse = self._factorization.solve
