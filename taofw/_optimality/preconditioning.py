"""For the Krylov runs on a face: units, a preconditioner, and the projection onto the constraints.

What the method has built comes first. Other parts are built here, and not listed as the solver's.
"""

import attrs
import numpy as np

from taofw._linalg.derived import diagonal_matrix, kkt_matrix
from taofw._linalg.operator import Operator
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._optimality.conditions import Conditions
from taofw._optimality.derivative import Derivative
from taofw._plugins.factorization import Factorization
from taofw._plugins.linear_solver import KSP, Goal
from taofw._plugins.method import Method, State
from taofw._plugins.setup import Setup
from taofw._problem.declarations import Needs

_ASYMMETRY = 1e-13  # Below this, it is the rounding of an assembly.
_MOST_ENTRIES = 2e8  # Of a factor: some gigabytes.
_COARSE = 1e5  # A product with a random vector seldom cancels to less than its reciprocal.
_REGULARIZATION = 1e-13  # Of the diagonal: enough that a singular matrix can be solved with.
_SAMPLED = 0.01  # The share of its residual to which an inner solve is taken at the least.
# Of the equilibrated Hessian, until the inertia is that of a minimum. The first is √ε, so that
# the shift of the rows can be as small (Saunders 1996).
_SHIFTS = (1e-8, 1e-4, 1e-2, 1.0, 1e2)


class UnaffordableError(Exception):
    """There is no way to keep to the active constraints."""


class Preconditioning:
    """With `scale` for the variables and `row_scale` for the slope, the matrix is balanced."""

    def __init__(
        self,
        conditions: Conditions,
        derivative: Derivative,
        free: Mask,
        setup: Setup,
        method: Method[State],
        diagonal: Vector,
        lent: Factorization | None,
    ) -> None:
        """`diagonal` is a typical one of the whole system, and has no zeros."""
        self._conditions, n = conditions, conditions.variables
        self._setup = attrs.evolve(setup, parts=[])
        self._free, space, matrix = free[:n], conditions.problem.space, derivative.matrix
        self.is_symmetric = conditions.system.minimizes or (
            matrix.has_entries and _is_definite_looking(matrix, self._free)
        )
        self.rows = conditions.rows is not None and space.any(free[n:])
        self.is_exact = self.needs_no_run = False
        self._ksp: KSP | None = None
        own = diagonal[:n] if self.rows else derivative.diagonal
        own = np.where(own > 0, own, diagonal[:n])
        if not matrix.has_entries and derivative.residuals is None:
            # An estimated diagonal varies by chance, so only its order of magnitude counts.
            largest = space.max(own)
            own = largest / _COARSE ** np.floor(np.log(largest / own) / np.log(_COARSE))
        self.scale = self.row_scale = own**-0.5
        if not self.is_symmetric:
            self.scale, terms = derivative.sizes, derivative.magnitudes(derivative.sizes)
            self.row_scale = 1 / np.where(terms > 0, terms, diagonal[:n] * self.scale)
        self._inverse = method.inverse_hessian() if conditions.rows is None else None
        if self.rows:
            self._factor_kkt(matrix, free, diagonal, lent if matrix.is_sparse else None)
        elif derivative.residuals is not None:
            self._inverse = derivative.residuals.preconditioner(self._free)
        elif matrix.preconditioning.has_entries:
            self._use_entries(matrix.preconditioning, method)
        elif method.needs >= Needs.HESSIAN and not derivative.is_given and conditions.rows is None:
            differenced = conditions.problem.hessian(conditions.point)
            if differenced.has_entries:
                self._use_entries(differenced, method)
                self.needs_no_run = False

    def apply(self, residual: Vector, rtol: float) -> Vector:
        """An inner iteration may leave the share `rtol` of the residual."""
        if self.rows:
            return self._solve_kkt(self._conditions.padded(residual))[: residual.size]
        if self._ksp is not None:
            (rows, columns), face = self._inner_scales, self._face
            goal = Goal(rtol=min(rtol / 2, _SAMPLED))
            found = self._ksp.solve(face.gather(residual * rows), goal, counted=False)
            step = found.step if found.flat_direction is None else found.flat_direction
            return face.scatter(step) * columns
        if self._inverse is not None:
            return self._inverse(residual) * self._free
        return residual * self.row_scale * self.scale

    def clean(self, residual: Vector) -> Vector:
        """Without the part that a change of the multipliers removes."""
        if not self.rows:
            return residual
        assert self._conditions.rows is not None
        pull = self._conditions.rows.jacobian.multiply_transposed(self.multipliers(residual))
        return residual - pull * self._free

    def multipliers(self, residual: Vector) -> Vector:
        return self._solve_kkt(self._conditions.padded(residual))[residual.size :]

    def normal_move(self, values: Vector) -> Vector:
        """One that changes the active constraints by these `values`."""
        n = self._free.size
        return self._solve_kkt(np.concatenate((np.zeros(n), values)))[:n]

    def _use_entries(self, matrix: Operator, method: Method[State]) -> None:
        is_own = self.is_symmetric and self._conditions.rows is None
        if is_own and (hierarchy := method.hierarchy()) is not None:
            hierarchy.truncate(self._free)
            # Multigrid misses no mode of diffusion, and dominance rules out a saddle.
            self._inverse, self.needs_no_run = hierarchy.cycle, matrix.is_dominant(self._free)
            return
        setup = self._setup
        self._inner_scales = (1.0, 1.0) if self.is_symmetric else (self.row_scale, self.scale)
        if self.is_symmetric:
            matrix = matrix.shifted(_REGULARIZATION / self.scale**2)
            self._ksp = setup.ksp("cg", setup.preconditioner("auto"))
        else:
            matrix = matrix.scaled(self.scale).shifted(_REGULARIZATION, self.row_scale / self.scale)
            self.is_exact = setup.factorization().cost(matrix).entries <= _MOST_ENTRIES
            names = ("lu", "none") if self.is_exact else ("gmres", "ilu")
            self._ksp = setup.ksp(names[0], setup.preconditioner(names[1]))
        self._face = matrix.restrict(self._free)
        self._ksp.prepare(self._face.operator)

    def _factor_kkt(
        self, hessian: Operator, free: Mask, diagonal: Vector, lent: Factorization | None
    ) -> None:
        """The constraint preconditioner of Keller, Gould and Wathen (2000)."""
        conditions, n = self._conditions, self._free.size
        assert conditions.rows is not None
        if not conditions.rows.jacobian.has_entries:
            raise UnaffordableError
        space, self.is_exact = conditions.space, hessian.has_entries
        if not self.is_exact:
            hessian = diagonal_matrix(conditions.problem.backend, self.scale**-2.0)
        kkt = kkt_matrix(conditions.backend, hessian, conditions.rows.jacobian)
        self._factors, self.row_weights = lent or self._setup.factorization(), diagonal[n:] ** -0.5
        # Holding unknowns by a huge diagonal keeps the pattern that the method has analysed.
        self._face, self._kept = kkt.restrict(free | (lent is not None)), free
        if self._factors.cost(self._face.operator).entries > _MOST_ENTRIES:
            raise UnaffordableError
        own = hessian.diagonal()
        assert own is not None
        least = max(space.min((own / diagonal[:n])[self._free]), _SHIFTS[0])
        for shift in _SHIFTS:
            of_rows = -min(_SHIFTS[0], 50 * EPSILON / least) if shift == _SHIFTS[0] else -_SHIFTS[0]
            shifts = diagonal * np.where(np.arange(diagonal.size) < n, shift, of_rows)
            shifts = np.where(free, shifts, diagonal / EPSILON**2)
            inertia = self._factors.factor(self._face.operator.shifted(self._face.gather(shifts)))
            if inertia and not inertia.zero and inertia.negative == space.count(free[n:]):
                return
        raise UnaffordableError

    def _solve_kkt(self, rhs: Vector) -> Vector:
        solution = self._factors.solve(self._face.gather(rhs * self._kept))
        return self._face.scatter(solution) * self._kept


def _is_definite_looking(matrix: Operator, free: Mask) -> bool:
    """Whether the Jacobian of a complementarity problem is one for conjugate gradients."""
    return matrix.asymmetry() <= _ASYMMETRY and matrix.is_dominant(free)
