"""Ways to solve with the reduced matrix, the cheapest first.

What the solve has built comes first. A factorization follows if it is affordable, then an
iteration, and last a factorization at any price.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.operator import Apply, MatrixFree, Operator, Restriction
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._plugins.linear_solver import KSP, Goal, Outcome, Preconditioner
from taofw._plugins.setup import Setup, Supplied
from taofw._problem.differences.options import DENSE_LIMIT
from taofw._solver.assembly import Assembly
from taofw._solver.sensitivity.conditions import Conditions
from taofw._solver.sensitivity.matrices import from_products, kkt_matrix

_CHEAP_FLOPS = 1e8  # A few hundredths of a second.
_FLOPS_PER_ENTRY = 300.0  # About what multigrid takes for its set-up and the solves here.
_RESTART = 100  # GMRES has to go further here than in a Newton step.


class UnsolvedError(Exception):
    """A way has failed. If that `is_final`, the matrix is at fault, and no other would help."""

    def __init__(self, evidence: str, *, is_final: bool = False) -> None:
        super().__init__(evidence)
        self.is_final = is_final


class Inverse(NamedTuple):
    solve: Callable[[Vector, bool, bool], Vector]
    """Of a right-hand side, whether to transpose, and whether a rough solution will do."""
    tolerance: float = EPSILON
    roughness: float = EPSILON


class _Effort(NamedTuple):
    """CG ends by the size of its last step, in the energy norm, which has no units."""

    tolerance: float
    roughness: float
    iterations: int
    margin: float
    """That step over the error that it leaves."""

    def goal(self, rough: bool) -> Goal:
        share = self.margin * (self.roughness if rough else self.tolerance)
        return Goal(rtol=EPSILON, diminishing=share**2, max_iterations=self.iterations)


# Multigrid and old factors gain about a digit in a step. If they do not, their iterations run out.
_KEPT = _Effort(tolerance=1e-8, roughness=0.03, iterations=30, margin=10.0)
_STRONG = _Effort(tolerance=1e-9, roughness=0.03, iterations=1000, margin=0.1)
_WEAK = _Effort(tolerance=1e-9, roughness=1e-3, iterations=50_000, margin=1e-3)
_TOLERANCES = 1e-13, 1e-6  # Between these, a user's rtol for the solve also holds for products.


class _Given(Preconditioner):
    """One that is ready."""

    def __init__(self, setup: Setup, apply: Apply) -> None:
        super().__init__(setup)
        self._apply = apply

    def prepare(self, operator: Operator) -> None:
        pass

    def apply(self, residual: Vector) -> Vector:
        return self._apply(residual)


class Inverses:
    """Its parts are not listed among the solver's."""

    def __init__(self, assembly: Assembly) -> None:
        options = assembly.options.fork()
        options.prefer({"tao_gmres_restart": _RESTART})
        self._assembly, self._setup = assembly, Setup(assembly.problem, options, Supplied())
        rtol = float(np.clip(assembly.stopping.gttol or _KEPT.tolerance, *_TOLERANCES))
        self._kept = _KEPT._replace(tolerance=rtol)

    def ways(self, conditions: Conditions, free: Mask) -> Iterator[Callable[[], Inverse]]:
        matrix, minimizes = conditions.matrix, conditions.model.minimizes
        is_kkt = conditions.model.constraints is not None
        if minimizes and not is_kkt and (hierarchy := self._assembly.method.hierarchy()):
            yield functools.partial(self._by_hierarchy, conditions, hierarchy, free)
        face = matrix.restrict(free)
        direct = functools.partial(self._factored if minimizes else self._by_lu, conditions, face)
        if matrix.has_entries and (is_kkt or self._is_cheap_to_factor(face.operator)):
            yield direct
            return
        if is_kkt:
            yield functools.partial(self._on_null_space, conditions, free)
        elif conditions.is_symmetric:
            if matrix.has_entries and (kept := self._kept_preconditioner(face)) is not None:
                yield functools.partial(self._by_cg, face, kept, self._kept)
            yield functools.partial(self._by_new_preconditioner, face)
        if not minimizes:
            yield functools.partial(self._by_gmres, conditions, face)
        if not matrix.has_entries and matrix.space.size <= DENSE_LIMIT:
            dense = from_products(conditions.backend, matrix, symmetric=minimizes)
            yield functools.partial(direct.func, conditions, dense.restrict(free))
        elif matrix.has_entries:
            yield direct

    def _is_cheap_to_factor(self, matrix: Operator) -> bool:
        if not matrix.is_sparse or matrix.space.size**3 <= _CHEAP_FLOPS:
            return True
        entries = matrix.space.sum(matrix.local_rows().nnz)
        flops = self._setup.factorization().cost(matrix).flops
        return flops <= _CHEAP_FLOPS + _FLOPS_PER_ENTRY * entries

    def _factored(self, conditions: Conditions, face: Restriction) -> Inverse:
        """At a minimum, each active constraint gives one negative eigenvalue, and nothing else."""
        active = conditions.space.count(face.free[conditions.variables :])
        factorization = self._setup.factorization()
        inertia = factorization.factor(face.operator, definite=not active)
        if inertia is None or inertia.zero or inertia.negative != active:
            raise UnsolvedError("it has a pivot that is zero or of the wrong sign", is_final=True)
        return Inverse(lambda rhs, *_: face.scatter(factorization.solve(face.gather(rhs))))

    def _by_hierarchy(self, conditions: Conditions, hierarchy: Hierarchy, free: Mask) -> Inverse:
        diagonal = conditions.matrix.diagonal()
        if diagonal is None or conditions.space.any(free & (diagonal <= 0)):
            raise UnsolvedError("its diagonal is not positive")  # A cycle leaves out such rows.
        on_face = MatrixFree(conditions.space, lambda v: conditions.matrix.multiply(v) * free)
        cg = self._cg(on_face, hierarchy.cycle)

        def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
            hierarchy.truncate(free)  # Others may have used it meanwhile.
            return _iterate(cg, rhs, self._kept.goal(rough))

        return Inverse(solve, self._kept.tolerance, self._kept.roughness)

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
        preconditioner, matrix = self._setup.preconditioner("auto"), face.operator.preconditioning
        preconditioner.prepare(matrix)
        return self._by_cg(
            face, preconditioner.apply, _STRONG if face.operator.has_entries else _WEAK
        )

    def _by_cg(self, face: Restriction, preconditioner: Apply, effort: _Effort) -> Inverse:
        cg = self._cg(face.operator, preconditioner)

        def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
            return face.scatter(_iterate(cg, face.gather(rhs), effort.goal(rough)))

        return Inverse(solve, effort.tolerance, effort.roughness)

    def _cg(self, matrix: Operator, preconditioner: Apply) -> KSP:
        cg = self._setup.ksp("cg", _Given(self._setup, preconditioner))
        cg.prepare(matrix)
        return cg

    def _by_lu(self, conditions: Conditions, face: Restriction) -> Inverse:
        return self._balanced(conditions, face, "lu", "none", EPSILON)

    def _by_gmres(self, conditions: Conditions, face: Restriction) -> Inverse:
        preconditioner = "ilu" if face.operator.preconditioning.has_entries else "none"
        tolerance = max(1e-10, 100 * conditions.accuracy)  # It tests the true residual.
        return self._balanced(conditions, face, "gmres", preconditioner, tolerance)

    def _balanced(
        self, conditions: Conditions, face: Restriction, ksp: str, pc: str, tolerance: float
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
            found = _iterate(solver(transposed), before * face.gather(rhs), goal)
            return face.scatter(after * found)

        return Inverse(solve, tolerance, tolerance)

    def _on_null_space(self, conditions: Conditions, free: Mask) -> Inverse:
        """For a matrix-free KKT system: CG among the moves that keep the active constraints."""
        n, space = conditions.variables, conditions.space
        project = self._projection(conditions, free)
        is_primal = np.arange(space.local_size) < n
        moves = free & is_primal

        def tangent(v: Vector) -> Vector:
            return project(v * moves) * moves

        reduced = MatrixFree(space, lambda v: tangent(conditions.matrix.multiply(tangent(v))))
        cg = self._cg(reduced, np.copy)
        has_room = space.count(moves) > space.count(free & ~is_primal)

        def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
            x = project(rhs * ~is_primal) * moves
            if has_room:  # Projecting twice removes the rounding of the first time.
                rest = tangent(tangent(rhs - conditions.matrix.multiply(x)))
                x += tangent(_iterate(cg, rest, _WEAK.goal(rough)))
            return x + project((rhs - conditions.matrix.multiply(x)) * moves) * ~is_primal

        return Inverse(solve, _WEAK.tolerance, _WEAK.roughness)

    def _projection(self, conditions: Conditions, free: Mask) -> Apply:
        """The inverse of [[I, Jᵀ], [J, 0]] on the free unknowns."""
        rows, problem, n = conditions.model.constraints, conditions.problem, conditions.variables
        assert rows is not None
        jacobian, space = rows.jacobian, problem.space
        if jacobian.has_entries:
            identity = scipy.sparse.eye_array(n, space.size, k=space.offset if n else 0)
            unit = problem.backend.assemble(identity.tocsr(), symmetrize=False)
            face = kkt_matrix(conditions.backend, unit, jacobian).restrict(free)
            factored = self._factored(conditions, face)
            return lambda rhs: factored.solve(rhs, False, False)

        def pull(y: Vector) -> Vector:
            return jacobian.multiply_transposed(y) * free[:n]

        normal = MatrixFree(jacobian.range, lambda y: jacobian.multiply(pull(y)) * free[n:])
        cg = self._cg(normal, np.copy)

        def project(rhs: Vector) -> Vector:
            y = _iterate(cg, (jacobian.multiply(rhs[:n]) - rhs[n:]) * free[n:], _WEAK.goal(False))
            return np.concatenate((rhs[:n] - pull(y), y))

        return project


def _iterate(ksp: KSP, rhs: Vector, goal: Goal) -> Vector:
    solution = ksp.iterate(rhs, goal)
    if solution.outcome is Outcome.NEGATIVE_CURVATURE:
        raise UnsolvedError("it has a direction without positive curvature")
    if solution.outcome is Outcome.MAX_ITERATIONS:
        raise UnsolvedError(f"{solution.iterations} iterations do not solve it")
    if solution.outcome is not Outcome.CONVERGED:
        raise UnsolvedError("its linear solver breaks down")
    return solution.step
