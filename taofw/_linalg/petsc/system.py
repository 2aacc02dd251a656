"""A linear system as PETSc's KSP and PC get it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._linalg.operator import Apply, Operator, Restriction
from taofw._linalg.petsc.operator import PetscOperator, aij, with_hints
from taofw._linalg.petsc.runtime import communicator, require_petsc
from taofw._linalg.petsc.shell import shell_matrix
from taofw._linalg.petsc.views import Views
from taofw._linalg.space import EPSILON, Mask, Space, Vector


class System:
    """The Mat of an operator, the Mat to precondition with, and the way of vectors to them.

    Fields, nodes and grids are known by the positions of their variables, which a restriction
    changes. With `in_place`, a restricted system is therefore put back at the full size, with
    decoupled rows for the other variables.
    """

    def __init__(self, operator: Operator, preconditioning: Operator, *, in_place: bool) -> None:
        self._restriction = _restriction_of(preconditioning) if in_place else None
        shared = preconditioning is operator
        if self._restriction is not None:
            operator = _masked(operator, self._restriction.free)
            preconditioning = (
                operator if shared else _masked(preconditioning, self._restriction.free)
            )
        self._operators = operator, preconditioning  # A shell does not keep its operator alive.
        self.space = operator.space
        self.pmat = _as_mat(preconditioning)
        if in_place and preconditioning.near_null_space is not None:
            if self._restriction is None:  # It may be the user's.
                self.pmat = _copy(self.pmat)
            _attach(self.pmat, self.space, preconditioning.near_null_space)
        self.mat = self.pmat if shared else _as_mat(operator)
        self._views = Views(self.mat)
        self.use_blocks_of = self._views.use_blocks_of

    def make_private(self) -> None:
        """Take copies that PETSc may write to."""
        shared = self.pmat is self.mat
        self.mat = _copy(self.mat)
        self.pmat = self.mat if shared else _copy(self.pmat)

    def precondition(self, apply: Apply, residual: Vector) -> Vector:
        """A preconditioner of the operator as it was given, applied to a vector of PETSc's."""
        if (restriction := self._restriction) is None:
            return apply(residual)
        others = np.where(restriction.free, 0.0, residual / _sizes(self._operators[1]))
        return restriction.scatter(apply(restriction.gather(residual))) + others

    def solve(self, operation: Callable[[Any, Any], object], rhs: Vector) -> Vector:
        """What `operation(b, x)` leaves in x, which starts at zero. It may write to b."""
        if (restriction := self._restriction) is None:
            return self._views.apply(operation, rhs.copy(), np.zeros)
        return restriction.gather(self._views.apply(operation, restriction.scatter(rhs), np.zeros))


def has_nodes(operator: Operator) -> bool:
    """Whether it, or what it was restricted from, has a block size or a near null space."""
    whole = operator.origin[0] if operator.origin else operator
    return whole.block_size > 1 or whole.near_null_space is not None


def _restriction_of(operator: Operator) -> Restriction | None:
    return operator.origin[1]() if operator.origin and operator.has_entries else None


def _masked(part: Operator, free: Mask) -> Operator:
    """The other variables keep their diagonal entries, which suit the units of the matrix."""
    assert part.origin is not None
    whole, keep = part.origin[0], free.astype(np.float64)
    masked = whole._combine(keep, keep, np.where(free, 0.0, _sizes(whole)))
    masked.block_size = whole.block_size
    if whole.near_null_space is not None:
        masked.near_null_space = whole.near_null_space * keep[:, None]
    return masked


def _sizes(operator: Operator) -> Vector | float:
    diagonal = operator.diagonal()
    return 1.0 if diagonal is None else np.where(diagonal != 0, np.abs(diagonal), 1.0)


def _as_mat(operator: Operator) -> Any:
    if isinstance(operator, PetscOperator):
        return operator.mat
    if not operator.has_entries:
        return shell_matrix(operator)
    mat = aij(operator.space, operator.local_rows())
    if operator.origin is None and operator.space.local_size % operator.block_size == 0:
        mat.setBlockSize(operator.block_size)
    return mat


def _attach(mat: Any, space: Space, modes: Vector) -> None:
    """Make the span of `modes` the near null space. PETSc wants an orthonormal basis."""
    squares, axes = np.linalg.eigh(space.sum_each(modes.T @ modes))
    independent = squares > squares.size * EPSILON * squares[-1]
    vectors = []
    for column in (modes @ (axes[:, independent] / np.sqrt(squares[independent]))).T:
        vectors.append(mat.createVecLeft())
        vectors[-1].setArray(column)
    null_space = require_petsc().NullSpace()
    if vectors:
        null_space.create(vectors=vectors, comm=communicator(space))
    mat.setNearNullSpace(null_space)


def _copy(mat: Any) -> Any:
    if mat.getType() == "python":  # Our own shell, which has no operation that writes.
        return mat
    copy = with_hints(mat.duplicate(copy=True), mat)
    if null_space := mat.getNullSpace():
        copy.setNullSpace(null_space)
    return copy
