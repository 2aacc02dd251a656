"""What all direct solvers share: balancing, the judgement of pivots, and iterative refinement.

The factors depend on the matrix alone, never on earlier ones, so that a resumed solve rounds as
an unbroken one does. Only MUMPS on several ranks does not repeat its rounding.
"""

import abc
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy  # It loads its subpackages when they are first used.

from taofw._linalg.direct.balancing import absolute, balancings
from taofw._linalg.direct.cost import Cost, sparse_cost
from taofw._linalg.operator import Operator
from taofw._linalg.space import EPSILON, Space, Vector

PIVOT_THRESHOLD = 0.01  # The default of MUMPS; it bounds the entries of L by 100.
_SMALL_PIVOT = EPSILON**0.5  # Far above what rounding leaves of a zero in a balanced matrix.
_ROUNDING = 2 * EPSILON  # What assembling a matrix changes in an entry.
_ONE_DIGIT = 0.1
_BACKWARD_ERROR = 1e-14  # The rounding of the residual itself, for rows of some tens of entries.
_MOST_REFINEMENTS = 5  # As in LAPACK.


class Inertia(NamedTuple):
    """How many eigenvalues are of each sign."""

    positive: int
    negative: int
    zero: int


class Pivots(NamedTuple):
    """What matters of the eigenvalues of D in an LDLᵀ factorization."""

    negative: int
    smallest: float
    """In magnitude."""

    @staticmethod
    def of(values: Vector) -> "Pivots":
        return Pivots(int(np.count_nonzero(values < 0)), float(np.abs(values).min()))


class DirectSolver(abc.ABC):
    """A subclass decomposes and substitutes. Unless `distributed`, each rank does all the work."""

    name: ClassVar[str]
    distributed: ClassVar[bool] = False
    takes_dense: ClassVar[bool] = False
    attempts: ClassVar[int] = 2
    """How many balancings it tries before it calls a matrix singular."""

    def factor(self, matrix: Operator, *, definite: bool = False) -> Inertia | None:
        """None if it is singular to working precision, or is not `definite` as required."""
        self._layout, self._scale, self._rows = matrix.space, np.empty(0), None
        size = matrix.space.size
        if size == 0:
            return Inertia(0, 0, 0)
        self._space, given = self._held(matrix)
        for scale, rows in islice(balancings(self._space, given, definite), self.attempts):
            self._scale = scale
            for pivots in self._decompose(rows, definite):
                if definite and pivots.negative:
                    return None
                if pivots.smallest > _SMALL_PIVOT or (pivots.smallest and self._is_regular(rows)):
                    self._rows = rows if pivots.negative else None  # Cholesky needs no refinement.
                    return Inertia(size - pivots.negative, pivots.negative, 0)
        return None

    def solve(self, rhs: Vector) -> Vector:
        layout = self._layout
        if layout.size == 0:
            return rhs.copy()
        if self._space is layout:
            return self._scale * self._solve_balanced(self._scale * rhs)
        solution = self._scale * self._solve_balanced(self._scale * layout.whole(rhs))
        return solution[layout.offset : layout.offset + layout.local_size].copy()

    def cost(self, matrix: Operator) -> Cost:
        return sparse_cost(matrix)

    @abc.abstractmethod
    def _decompose(self, rows: Any, definite: bool) -> Iterator[Pivots]:
        """Factor the balanced matrix, whose rows are laid out as `self._space` is.

        If the factors prove singular, it is resumed, and may try in a more careful way.
        """

    @abc.abstractmethod
    def _substitute(self, rhs: Vector) -> Vector:
        """Solve with the factors; a new array."""

    def _held(self, matrix: Operator) -> tuple[Space, Any]:
        """The rows that this rank works on."""
        space = matrix.space
        # SciPy's linear algebra is slow to import, and `import taofw` loads this module.
        from taofw._linalg.numpy.operator import DenseOperator

        if self.takes_dense and isinstance(matrix, DenseOperator):
            return space, matrix.matrix
        rows = matrix.local_rows()
        if space.ranks > 1 and not self.distributed:
            space, rows = Space(space.size), scipy.sparse.vstack(space.gather(rows), format="csr")
        if self.takes_dense:
            return space, rows.toarray()
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        return space, rows

    def _is_regular(self, rows: Any) -> bool:
        """Whether the factors recover a digit of the vector that they are worst at.

        Barrier terms give small pivots that are exact, so their size alone does not tell.
        """
        space = self._space
        with np.errstate(all="ignore"):
            nearly_null = self._substitute(space.noise())
            nearly_null /= space.max(np.abs(nearly_null))
            everywhere = space.whole(nearly_null)
            missed = self._substitute(rows @ everywhere) - nearly_null
            worst = _ROUNDING * np.sign(nearly_null) * (absolute(rows) @ np.abs(everywhere))
            return space.max(np.abs(missed) + np.abs(self._substitute(worst))) < _ONE_DIGIT

    def _solve_balanced(self, rhs: Vector) -> Vector:
        return self._substitute(rhs) if self._rows is None else self._refined(self._rows, rhs)

    def _refined(self, rows: Any, rhs: Vector) -> Vector:
        """The solution with the least backward error, row by row (Oettli and Prager 1964)."""
        space, sizes = self._space, absolute(rows)
        best = solution = self._substitute(rhs)
        least, stalls = math.inf, 0
        with np.errstate(all="ignore"):
            for remaining in range(_MOST_REFINEMENTS, -1, -1):
                everywhere = space.whole(solution)
                residual, magnitude = rhs - rows @ everywhere, np.abs(everywhere)
                # A row whose terms are all zero but for rounding must not count.
                terms = sizes @ magnitude + np.abs(rhs) + EPSILON * magnitude.max()
                error = space.max(np.abs(residual) / np.where(terms == 0, 1.0, terms))
                stalls += not error < least / 2
                if error < least:
                    best, least = solution, error
                if stalls > 1 or not remaining or not error > _BACKWARD_ERROR:
                    break
                solution = solution + self._substitute(residual)
        return best


class Pattern:
    """Remembers where a CSR array has entries."""

    def __init__(self) -> None:
        self._starts = self._columns = np.empty(0, dtype=np.int32)

    def renew(self, rows: Any) -> bool:
        """Take the pattern of `rows`, and tell whether it is another than before."""
        if np.array_equal(rows.indptr, self._starts) and np.array_equal(
            rows.indices, self._columns
        ):
            return False
        self._starts, self._columns = rows.indptr.copy(), rows.indices.copy()
        return True
