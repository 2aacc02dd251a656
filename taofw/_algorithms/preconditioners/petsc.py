"""Any of PETSc's preconditioners, for PETSc's KSP or for ours."""

from taofw._algorithms.petsc_limits import ONLY_IN_KSP
from taofw._algorithms.petsc_solver import LinearSolver
from taofw._errors import InputError
from taofw._linalg.operator import Operator
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.petsc.shell import ShellPreconditioner, python_errors
from taofw._linalg.space import Vector
from taofw._options.reader import PETSC_FAMILIES
from taofw._plugins.linear_solver import Preconditioner
from taofw._plugins.setup import Setup

_FAMILIES = tuple(family for family in PETSC_FAMILIES if family != "ksp_")
# These have read all of their -pc_ options before they see a matrix.
_SIMPLE_TYPES = ("none", "jacobi", "sor", "icc", "ilu", "lu", "cholesky", "bjacobi")
# The default variants of these are not symmetric, as CG needs.
_SYMMETRIC_VARIANTS = {
    "asm": ("pc_asm_type", "basic"),
    "gasm": ("pc_gasm_type", "basic"),
    "fieldsplit": ("pc_fieldsplit_type", "symmetric_multiplicative"),
}


class PetscPreconditioner(Preconditioner):
    """The PETSc.PC that -pc_type and its relatives describe."""

    costly = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.solver = solver = LinearSolver(setup)
        pc = solver.ksp.getPC()
        if pc.getType() == "python" and isinstance(pc.getPythonContext(), ShellPreconditioner):
            solver.ksp.setPC(require_petsc().PC().create(pc.getComm()))  # An earlier solve's.
            solver.ksp.getPC().setOptionsPrefix(solver.prefix or None)
        solver.take(_FAMILIES)
        self._read_options()
        if solver.ksp.getPC().getType() in _SIMPLE_TYPES:
            solver.verify(("pc_",))

    def prepare(self, operator: Operator) -> None:
        if (kind := self.solver.ksp.getPC().getType()) in ONLY_IN_KSP:
            prefix = self.solver.prefix
            raise InputError(
                f"-{prefix}pc_type {kind} works only inside PETSc's KSP: add -{prefix}ksp_type cg"
            )
        self.prepare_for(operator, operator)

    def prepare_for(self, operator: Operator, preconditioning: Operator) -> None:
        """As `prepare`, for a KSP that also needs the operator itself."""
        solver, self._pc = self.solver, self.solver.ksp.getPC()
        self._fresh, self._empty = True, operator.space.size == 0
        if self._empty:
            return
        if self._pc.getType() is None:
            self._pc.setType("ilu" if preconditioning.has_entries else "jacobi")
            self._read_options()
        solver.hold(operator, preconditioning)
        try:
            with self.space.together(), solver.configured():  # One rank's block may fail alone.
                self._pc.setUp()
                self._pc.setUpOnBlocks()
        except InputError:  # Half set up, it would pass the next time with PETSc's defaults.
            solver.restart(anew=True)
            raise

    def apply(self, residual: Vector) -> Vector:
        solver = self.solver
        if self._empty:
            return residual
        if not self._fresh:
            with python_errors():
                return solver.system.solve(self._pc.apply, residual)
        with solver.configured():
            smoothed = solver.system.solve(self._pc.apply, residual)
        self._fresh = False
        solver.verify()
        return smoothed

    def describe(self) -> str:
        kind, inner = self.solver.ksp.getPC().getType(), self.solver.table.get("sub_pc_type")
        return f"{kind} with {inner} blocks" if inner else kind or ""

    def _read_options(self) -> None:
        solver, pc = self.solver, self.solver.ksp.getPC()
        with solver.configured():
            pc.setFromOptions()
        kind = pc.getType()
        if kind in ("icc", "ilu") and self.space.ranks > 1:
            # PETSc has no distributed incomplete factorization, so each rank factors its block.
            solver.table |= {"pc_type": "bjacobi", "sub_pc_type": kind}
            solver.rename("pc_factor_", "sub_pc_factor_")
            self._read_options()
        elif kind == "eisenstat":
            # It is SSOR, by a trick that swaps the KSP's operator and can crash for omega != 1.
            solver.table["pc_type"] = "sor"
            solver.rename("pc_eisenstat_omega", "pc_sor_omega")
            self._read_options()
        elif kind in _SYMMETRIC_VARIANTS and self.problem.traits.symmetric:
            name, variant = _SYMMETRIC_VARIANTS[kind]
            # A split that the program has made by hand has the type that it gave it.
            if not (solver.given(name) or (kind == "fieldsplit" and solver.handed_out)):
                solver.table[name] = variant
                self._read_options()
