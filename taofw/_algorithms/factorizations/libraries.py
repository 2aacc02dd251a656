"""The direct solvers of the linear algebra, under the names of `-tao_factorization`."""

from typing import ClassVar

from taofw._errors import InputError
from taofw._linalg.direct import feral, lapack, mumps, superlu
from taofw._linalg.direct.automatic import suitable_solver
from taofw._linalg.direct.cost import Cost
from taofw._linalg.direct.solver import DirectSolver, Inertia
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector
from taofw._plugins.factorization import Factorization
from taofw._plugins.setup import Setup


class Automatic(Factorization):
    """LAPACK if small, dense or banded, MUMPS if large and PETSc's, else feral or SuperLU."""

    library: ClassVar[type[DirectSolver] | None] = None

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        # A library that is missing is reported here, before any work.
        self._solvers = {self.library: self.library()} if self.library else {}
        self._last: DirectSolver | None = None

    def factor(self, matrix: Operator, *, definite: bool = False) -> Inertia | None:
        self._last = self._solver_for(matrix, definite)
        return self._last.factor(matrix, definite=definite)

    def solve(self, rhs: Vector) -> Vector:
        assert self._last is not None, "factor comes before solve"
        return self._last.solve(rhs)

    def cost(self, matrix: Operator) -> Cost:
        return self._solver_for(matrix).cost(matrix)

    def describe(self) -> str:
        return f"last used {self._last.name}" if self._last and not self.library else ""

    def _solver_for(self, matrix: Operator, definite: bool = False) -> DirectSolver:
        if not matrix.has_entries:
            raise InputError(
                "a direct factorization needs the entries of the matrix, but it is matrix-free: "
                "give an assembled matrix, or choose an iterative solver"
            )
        library = self.library or suitable_solver(matrix, definite)
        if library not in self._solvers:
            self._solvers[library] = library()
        return self._solvers[library]


class Lapack(Automatic):
    """Dense Cholesky, or LDLᵀ with Bunch-Kaufman pivoting."""

    library = lapack.Lapack


class Feral(Automatic):
    """Sparse LDLᵀ with threshold pivoting, by feral-solver."""

    library = feral.Feral


class SuperLu(Automatic):
    """Sparse LDLᵀ without pivoting, by SciPy."""

    library = superlu.SuperLu


class Mumps(Automatic):
    """Sparse LDLᵀ with threshold pivoting on any number of ranks, by PETSc's MUMPS."""

    library = mumps.Mumps
