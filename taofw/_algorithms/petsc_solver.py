"""The real `PETSc.KSP` behind the KSP and the preconditioner called petsc."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from taofw._algorithms import petsc_limits as limits
from taofw._errors import InputError, TaoWarning, nearest
from taofw._linalg.operator import Operator
from taofw._linalg.petsc.operator import fields
from taofw._linalg.petsc.options import blaming, overlay
from taofw._linalg.petsc.runtime import (
    check_communicator,
    collect_garbage,
    communicator,
    require_petsc,
)
from taofw._linalg.petsc.system import System, has_nodes
from taofw._options.declare import is_true
from taofw._options.parse import Table
from taofw._options.reader import PETSC_FAMILIES

if TYPE_CHECKING:
    from taofw._plugins.setup import Setup

# What a misspelt name is compared with; PETSc has no list of its options.
_COMMON_OPTIONS = (
    *("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_view"),
    *("ksp_converged_reason", "ksp_gmres_restart", "ksp_norm_type", "pc_type"),
    *("pc_factor_levels", "pc_asm_overlap", "pc_gamg_threshold", "sub_pc_type"),
    "sub_pc_factor_levels",
)
_MATRIX_FREE = (
    "; the matrix is matrix-free, so give a preconditioning matrix or choose -pc_type none"
)
_ROWS = "taofw_rows"  # The attribute of a KSP that tells the local size of the operator it holds.


class LinearSolver:
    """A KSP, the options that are meant for it, and the operator that it holds."""

    system: System

    def __init__(self, setup: "Setup") -> None:
        petsc, self._space = require_petsc(), setup.problem.space
        self._reader = setup._options
        self.ksp = setup._supplied.petsc_ksp
        self.handed_out = self.ksp is not None
        """Whether the program has the KSP, and may have set it up by hand."""
        if self.handed_out:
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
        self._is_stale = False
        self._operators: tuple[Operator, ...] = ()

    def take(self, families: tuple[str, ...]) -> None:
        """Become responsible for the solver's options of these families."""
        taken = self._reader.take_petsc_options(families)
        self.table |= taken
        self._unverified |= set(taken)
        limits.refuse_harmful(self.prefix, self._in_force(), self._space.ranks)

    def given(self, name: str) -> bool:
        """Whether the solver's options or PETSc's own database set an option."""
        return name in self.table or require_petsc().Options().hasName(self.prefix + name)

    def is_on(self, name: str) -> bool:
        return is_true(self._in_force().get(name))

    def restart(self, *, anew: bool = False) -> None:
        """Let go of the operators. With `anew`, the preconditioner keeps only type and options."""
        ksp, pc = self.ksp, self.ksp.getPC()
        inner = limits.inner_types(self._in_force())
        anew = anew or not limits.BROKEN_BY_RESET.isdisjoint({pc.getType(), *inner})
        parts = [pc] * anew + [ksp] * (ksp.getType() in limits.BROKEN_BY_RESET)
        kinds = [part.getType() for part in parts]
        for part in parts:
            part.setType("none")
        ksp.reset()
        ksp.setAttr(_ROWS, None)
        for part, kind in zip(parts, kinds, strict=True):
            part.setType(kind)
            with self.configured():
                part.setFromOptions()

    def rename(self, old: str, new: str) -> None:
        """Pass the options that start with `old` on under `new`, unless those are given too."""
        for name, value in self._in_force().items():
            if name.startswith(old) and not self.given(renamed := new + name.removeprefix(old)):
                self.table[renamed] = value

    @contextlib.contextmanager
    def configured(self) -> Iterator[None]:
        """A block in which PETSc may read options; parts of a preconditioner do so late."""
        assembled = all(operator.preconditioning.has_entries for operator in self._operators)
        hint = "" if assembled else _MATRIX_FREE
        with blaming(self.prefix, self.table, hint), overlay(self.prefix, self.table, self._used):
            yield

    def hold(self, operator: Operator, preconditioning: Operator) -> None:
        """Make these the operators of the KSP, which may have held some of another size."""
        self._operators, options = (operator, preconditioning), self._in_force()
        if not (preconditioning.has_entries or self.handed_out):
            limits.refuse_for_shell(self.prefix, options)
        system = System(operator, preconditioning, in_place=self._needs_positions(options))
        # PETSc does not tell what a program has switched on by hand.
        if self.handed_out or is_true(options.get(limits.SCALES)):
            system.make_private()
        if size := options.get("pc_fieldsplit_block_size"):
            self._split_in_blocks(system, size)
        # A reset also drops what a program has set by hand, such as the fields of a split.
        reuse = is_true(options.get("ksp_reuse_preconditioner"))
        keep = self.handed_out or reuse
        held, rows = self.ksp.getAttr(_ROWS), system.space.local_size
        if held is not None and (not keep or self._space.any(held != rows)):
            self.restart()
        if self.ksp.getAttr(_ROWS) is None:
            self._split_as_nested(system)
        self.system, self._is_stale = system, reuse and self.ksp.getAttr(_ROWS) is not None
        self.ksp.setAttr(_ROWS, rows)
        self.ksp.setOperators(system.mat, system.pmat)
        collect_garbage(self._space)

    def refresh_preconditioner(self) -> bool:
        """Set up for this operator a preconditioner that was kept from another, if it was."""
        stale, self._is_stale = self._is_stale, False
        if stale:
            pc = self.ksp.getPC()
            pc.setReusePreconditioner(False)
            with self.configured():
                pc.setUp()
            pc.setReusePreconditioner(True)
        return stale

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

    def _in_force(self) -> Table:
        """The table, and what PETSc's own database holds under the prefix."""
        database = require_petsc().Options(self.prefix or None).getAll()
        named = {name.lower(): value or True for name, value in database.items()}
        return {name: named[name] for name in named if name.startswith(PETSC_FAMILIES)} | self.table

    def _needs_positions(self, options: Table) -> bool:
        kinds = {self.ksp.getPC().getType(), *limits.inner_types(options)}
        by_nodes = kinds & limits.BY_NODES and has_nodes(self._operators[1])
        return bool(by_nodes or kinds & limits.BY_POSITION or options.keys() & limits.GUESSES)

    def _split_in_blocks(self, system: System, given: object) -> None:
        if self.ksp.getPC().getType() == "fieldsplit" and str(given).isdigit():
            size, space = int(str(given)), system.space
            if size == 0 or space.any(space.local_size % size != 0):
                raise InputError(
                    f"-{self.prefix}pc_fieldsplit_block_size {size} must divide the number of "
                    f"variables on each rank, which is {space.gather(space.local_size)}"
                )
            system.use_blocks_of(size)

    def _split_as_nested(self, system: System) -> None:
        """The blocks of a nested matrix are the fields, as in PETSc, unless others are given."""
        pc, blocks = self.ksp.getPC(), fields(system.pmat)
        others = ("pc_fieldsplit_block_size", "pc_fieldsplit_detect_saddle_point")
        if blocks and pc.getType() == "fieldsplit" and not any(map(self.given, others)):
            with self.configured():
                if not (self.handed_out and _has_fields(pc)):
                    pc.setFieldSplitIS(*((str(i), rows) for i, rows in enumerate(blocks)))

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


def _has_fields(pc: Any) -> bool:
    try:
        return bool(pc.getFieldSplitSubKSP())
    except require_petsc().Error:  # A Schur complement does not tell before it is set up.
        return True
