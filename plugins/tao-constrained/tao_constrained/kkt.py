"""The matrix [[H + diag(a), Jᵀ], [J, -diag(b)]]. A rank holds its variables, then its rows."""

from typing import Any

import numpy as np
import scipy.sparse

from tao_constrained.problem.constrained import Constrained, dense
from taofw.plugin import Operator, Vector

_DENSE_UP_TO = 150  # Up to here, a sparse format costs more than the factorization.


class KktAssembler:
    """For one solve. Blocks are this rank's rows, dense or CSR, with global column indices."""

    def __init__(self, problem: Constrained) -> None:
        self._variables, self._rows = problem.space, problem.constraints.space
        self._backend = problem.backend.resized(problem.space.local_size + self._rows.local_size)
        self.space = self._backend.space
        # A variable's place is its index, plus the number of rows on the ranks before its own.
        layout = np.array(self.space.gather((self._variables.offset, self._rows.offset)))
        self._starts, self._shifts = layout.T

    def matrix(self, hessian: Any, jacobian: Any, primal: Vector, dual: Vector) -> Operator:
        """`hessian` may be None. Entries that are zero stay stored, so that the pattern stands."""
        space, n = self.space, self._variables.local_size
        diagonal = np.concatenate((primal, -dual))
        is_full = isinstance(hessian, np.ndarray) and space.size <= 3 * n
        if space.ranks == 1 and (space.size <= _DENSE_UP_TO or is_full):
            whole = np.diag(diagonal)
            whole[n:, :n] = dense(jacobian)
            whole[:n, n:] = whole[n:, :n].T
            if hessian is not None:
                whole[:n, :n] += dense(hessian)
            return self._backend.assemble(whole, symmetrize=False)
        own, lower = np.arange(space.local_size), scipy.sparse.coo_array(jacobian)
        parts = [(diagonal, own, own + space.offset)]
        if hessian is not None:
            entries = scipy.sparse.coo_array(hessian)
            parts.append((entries.data, entries.row, self._places(entries.col)))
        if space.ranks > 1:  # Symmetrizing brings each rank its rows of Jᵀ.
            parts.append((2 * lower.data, lower.row + n, self._places(lower.col)))
        else:
            parts.append((lower.data, lower.row + n, lower.col))
            parts.append((lower.data, lower.col, lower.row + n))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        shape = (space.local_size, space.size)
        stored = scipy.sparse.csr_array((values, (rows, columns)), shape=shape)
        return self._backend.assemble(stored, symmetrize=space.ranks > 1)

    def _places(self, columns: Any) -> Any:
        return columns + self._shifts[np.searchsorted(self._starts, columns, side="right") - 1]


def scaled(rows: Any, left: Vector, right: Vector) -> Any:
    """diag(left) A diag(right), with `right` for all ranks' columns."""
    if isinstance(rows, np.ndarray):
        return left[:, None] * rows * right
    data = rows.data * np.repeat(left, np.diff(rows.indptr)) * right[rows.indices]
    return scipy.sparse.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
