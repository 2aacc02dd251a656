"""The real `PETSc.KSP` behind the KSP and the preconditioner called petsc."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from taofw._errors import InputError, TaoWarning, nearest
from taofw._linalg.operator import Operator
from taofw._linalg.petsc.operator import PetscOperator, aij
from taofw._linalg.petsc.options import blaming, overlay
from taofw._linalg.petsc.runtime import (
    check_communicator,
    collect_garbage,
    communicator,
    require_petsc,
)
from taofw._linalg.petsc.shell import shell_matrix
from taofw._linalg.petsc.views import Views
from taofw._options.parse import Table

if TYPE_CHECKING:
    from taofw._plugins.setup import Setup

_COMMON_OPTIONS = (
    *("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_view"),
    *("ksp_converged_reason", "ksp_gmres_restart", "ksp_norm_type", "pc_type"),
    *("pc_factor_levels", "pc_asm_overlap", "pc_gamg_threshold", "sub_pc_type"),
    "sub_pc_factor_levels",
)
_MATRIX_FREE = (
    "; the matrix is matrix-free, so give a preconditioning matrix or choose -pc_type none"
)


class LinearSolver:
    """A KSP, the options that are meant for it, and the operator that it holds."""

    views: Views

    def __init__(self, setup: "Setup") -> None:
        petsc, self._space = require_petsc(), setup.problem.space
        self._reader = setup._options
        self.ksp = setup._supplied.petsc_ksp
        self._supplied = self.ksp is not None
        if self._supplied:
            check_communicator(self.ksp.getComm(), self._space, "the KSP that was handed out")
        else:
            self.ksp = petsc.KSP().create(communicator(self._space))
        if self._reader.prefix and not self.ksp.getOptionsPrefix():
            self.ksp.setOptionsPrefix(self._reader.prefix)
        self.prefix: str = self.ksp.getOptionsPrefix() or ""
        self.table: Table = {}
        """What PETSc is shown: the user's options, and defaults of ours."""
        self._unverified: set[str] = set()
        self._used: set[str] = set()
        self._operators: tuple[Operator, ...] = ()

    def take(self, families: tuple[str, ...]) -> None:
        """Become responsible for the solver's options of these families."""
        taken = self._reader.take_petsc_options(families)
        self.table |= taken
        self._unverified |= set(taken)

    def given(self, name: str) -> bool:
        """Whether the solver's options or PETSc's own database set an option."""
        return name in self.table or require_petsc().Options().hasName(self.prefix + name)

    def rename(self, old: str, new: str) -> None:
        """Pass the options that start with `old` on under `new`, unless those are given too."""
        for name in [name for name in self.table if name.startswith(old)]:
            self.table.setdefault(new + name.removeprefix(old), self.table[name])

    @contextlib.contextmanager
    def configured(self) -> Iterator[None]:
        """A block in which PETSc may read options; parts of a preconditioner do so late."""
        assembled = all(operator.preconditioning.has_entries for operator in self._operators)
        hint = "" if assembled else _MATRIX_FREE
        with blaming(self.prefix, self.table, hint), overlay(self.prefix, self.table, self._used):
            yield

    def hold(self, operator: Operator, preconditioning: Operator) -> None:
        """Make these the operators of the KSP, which may have held some of another size."""
        # A reset also drops what a program has set by hand, such as the fields of a split.
        if not self._supplied or self._is_resized(operator):
            self.ksp.reset()
        self._operators = operator, preconditioning
        mat = _as_mat(operator)
        self.ksp.setOperators(mat, mat if preconditioning is operator else _as_mat(preconditioning))
        self.views = Views(mat)
        collect_garbage(self._space)

    def verify(self, families: tuple[str, ...] = ("",)) -> None:
        """Complain of the options of these families that PETSc has not read on any rank."""
        due = sorted(name for name in self._unverified if name.startswith(families))
        if not due:
            return
        readers = self._space.sum_each([name in self._used for name in due])
        for name, count in zip(due, readers, strict=True):
            if not count:
                self._complain(name)
            self._unverified.remove(name)

    def _is_resized(self, operator: Operator) -> bool:
        held = self.ksp.getAttr("taofw_rows")
        self.ksp.setAttr("taofw_rows", operator.space.local_size)
        return self._space.any(held not in (None, operator.space.local_size))

    def _complain(self, name: str) -> None:
        guess = None if name in _COMMON_OPTIONS else nearest(name, _COMMON_OPTIONS)
        message = (
            f"PETSc does not use -{self.prefix}{name} here (preconditioner "
            f"{self.ksp.getPC().getType()}): it is misspelt, or belongs to another type"
        ) + (f"; did you mean -{self.prefix}{guess}?" if guess else "")
        # The database also serves the host's own KSPs, and a small matrix has no multigrid levels.
        if name in self._reader.own and not name.startswith(("mg_levels_", "pc_gamg_esteig_")):
            raise InputError(message)
        if self._space.rank == 0:
            warnings.warn(message, TaoWarning, stacklevel=2)


def _as_mat(operator: Operator) -> Any:
    if isinstance(operator, PetscOperator):
        return operator.mat
    if operator.has_entries:
        return aij(operator.space, operator.local_rows())
    return shell_matrix(operator)
