"""Solvers for the reduced matrix, the cheapest first.

What the solve has built comes first. A factorization follows if it is affordable, then an
iteration, and last a factorization at any price.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from taofw._linalg.derived import from_products
from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.operator import Apply, MatrixFree, Operator, Restriction
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._plugins.linear_solver import KSP, Goal
from taofw._plugins.setup import Setup, Supplied
from taofw._problem.differences.options import DENSE_LIMIT
from taofw._solver.assembly import Assembly
from taofw._solver.sensitivity.conditions import Linearized
from taofw._solver.sensitivity.inverse import (
    KEPT,
    STRONG,
    WEAK,
    Effort,
    Inverse,
    UnsolvedError,
    factored,
    iterate,
    prepared_cg,
)
from taofw._solver.sensitivity.null_space import on_null_space

_CHEAP_FLOPS = 1e8  # A few hundredths of a second.
_FLOPS_PER_ENTRY = 300.0  # About what multigrid takes for its set-up and the solves here.
_RESTART = 100  # GMRES has to go further here than in a Newton step.
_TOLERANCES = 1e-13, 1e-6  # Between these, a user's rtol for the solve also holds for products.


class FallbackSolvers:
    """Its parts are not listed among the solver's."""

    def __init__(self, assembly: Assembly) -> None:
        options = assembly.options.fork()
        options.prefer({"tao_gmres_restart": _RESTART})
        self._assembly, self._setup = assembly, Setup(assembly.problem, options, Supplied())
        rtol = float(np.clip(assembly.stopping.gttol or KEPT.tolerance, *_TOLERANCES))
        self._kept = KEPT._replace(tolerance=rtol)

    def for_face(self, conditions: Linearized, free: Mask) -> Iterator[Callable[[], Inverse]]:
        matrix, minimizes = conditions.matrix, conditions.system.minimizes
        is_kkt = conditions.system.constraints is not None
        if minimizes and not is_kkt and (hierarchy := self._assembly.method.hierarchy()):
            yield functools.partial(self._by_hierarchy, conditions, hierarchy, free)
        face = matrix.restrict(free)
        factor = functools.partial(factored, self._setup) if minimizes else self._by_lu
        direct = functools.partial(factor, conditions, face)
        if matrix.has_entries and (is_kkt or self._is_cheap_to_factor(face.operator)):
            yield direct
            return
        if is_kkt:
            yield functools.partial(on_null_space, self._setup, conditions, free)
        elif conditions.is_symmetric:
            if matrix.has_entries and (kept := self._kept_preconditioner(face)) is not None:
                yield functools.partial(self._by_cg, face, kept, self._kept)
            yield functools.partial(self._by_new_preconditioner, face)
        if not minimizes:
            yield functools.partial(self._by_gmres, conditions, face)
        if not matrix.has_entries and matrix.space.size <= DENSE_LIMIT:
            dense = from_products(conditions.backend, matrix, symmetric=minimizes)
            yield functools.partial(factor, conditions, dense.restrict(free))
        elif matrix.has_entries:
            yield direct

    def _is_cheap_to_factor(self, matrix: Operator) -> bool:
        if not matrix.is_sparse or matrix.space.size**3 <= _CHEAP_FLOPS:
            return True
        entries = matrix.space.sum(matrix.local_rows().nnz)
        flops = self._setup.factorization().cost(matrix).flops
        return flops <= _CHEAP_FLOPS + _FLOPS_PER_ENTRY * entries

    def _by_hierarchy(self, conditions: Linearized, hierarchy: Hierarchy, free: Mask) -> Inverse:
        diagonal = conditions.matrix.diagonal()
        if diagonal is None or conditions.space.any(free & (diagonal <= 0)):
            raise UnsolvedError("its diagonal is not positive")  # A cycle leaves out such rows.
        on_face = MatrixFree(conditions.space, lambda v: conditions.matrix.multiply(v) * free)
        cg = prepared_cg(self._setup, on_face, hierarchy.cycle)

        def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
            hierarchy.truncate(free)  # Others may have used it meanwhile.
            return iterate(cg, rhs, self._kept.goal(rough))

        return Inverse(solve, self._kept.tolerance, self._kept.roughness, is_multigrid=True)

    def _kept_preconditioner(self, own: Restriction) -> Apply | None:
        """The solve's last factors or hierarchy, if they are those of the same variables."""
        space, size = self._setup.problem.space, own.operator.space.local_size
        for _, part in self._assembly.parts:
            operator = getattr(part, "operator", None)
            # A KSP with a set-up of its own may never have prepared its preconditioner.
            if not (isinstance(part, KSP) and type(part).set_up is KSP.set_up):
                continue
            if operator is not None and part.preconditioner.costly:
                face = operator.origin[1]() if operator.origin else None
                is_same = face is None or np.array_equal(face.free, own.free)
                if space.all(is_same and operator.space.local_size == size):
                    return part.preconditioner.apply
        return None

    def _by_new_preconditioner(self, face: Restriction) -> Inverse:
        """Without entries, `auto` is the diagonal or else the inner product."""
        matrix, name = face.operator.preconditioning, "auto"
        if matrix.has_entries:
            name = "cholesky" if self._is_cheap_to_factor(matrix) else "amg"
        preconditioner = self._setup.preconditioner(name)
        preconditioner.prepare(matrix)
        if not face.operator.has_entries:
            return self._by_cg(face, preconditioner.apply, WEAK)
        return self._by_cg(face, preconditioner.apply, STRONG)._replace(is_multigrid=True)

    def _by_cg(self, face: Restriction, preconditioner: Apply, effort: Effort) -> Inverse:
        cg = prepared_cg(self._setup, face.operator, preconditioner)

        def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
            return face.scatter(iterate(cg, face.gather(rhs), effort.goal(rough)))

        return Inverse(solve, effort.tolerance, effort.roughness)

    def _by_lu(self, conditions: Linearized, face: Restriction) -> Inverse:
        return self._balanced(conditions, face, "lu", "none", EPSILON)

    def _by_gmres(self, conditions: Linearized, face: Restriction) -> Inverse:
        preconditioner = "ilu" if face.operator.preconditioning.has_entries else "none"
        tolerance = max(1e-10, 100 * conditions.accuracy)  # It tests the true residual.
        return self._balanced(conditions, face, "gmres", preconditioner, tolerance)

    def _balanced(
        self, conditions: Linearized, face: Restriction, ksp: str, pc: str, tolerance: float
    ) -> Inverse:
        """For a matrix that need not be symmetric. Pivots and residuals depend on the scale."""
        rows, columns = (face.gather(scale) for scale in conditions.scales)
        rows, columns = np.where(rows > 0, rows, 1.0), np.where(columns > 0, columns, 1.0)
        matrix = face.operator.scaled(columns).shifted(0.0, rows / columns)
        goal = Goal(rtol=tolerance, max_iterations=50 * _RESTART)

        @functools.cache
        def solver(transposed: bool) -> KSP:
            made = self._setup.ksp(ksp, self._setup.preconditioner(pc))
            made.prepare(matrix.transposed() if transposed else matrix)
            return made

        def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
            before, after = (columns, rows) if transposed else (rows, columns)
            found = iterate(solver(transposed), before * face.gather(rhs), goal)
            return face.scatter(after * found)

        return Inverse(solve, tolerance, tolerance)
