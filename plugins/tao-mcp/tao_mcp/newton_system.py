"""The linear system of a semismooth Newton step, and the choice of its solver.

Rows that only hold a variable on its bound are solved at once and left out. For solvers that
want symmetry, the others are divided by their row scale, which leaves the Jacobian plus a diagonal.
"""

import attrs
import numpy as np

from tao_mcp.equations import Linearization
from taofw.plugin import (
    EPSILON,
    Component,
    Goal,
    LinearSolverOptions,
    Mask,
    Operator,
    Outcome,
    Preconditioner,
    Setup,
    SubsetOptions,
    Vector,
    option,
)

_AUTO = "auto"
_MOST_ITERATIONS = 1000
_MOST_ASYMMETRY = 1e-6
_GENERAL_KSPS = (_AUTO, "lu", "gmres")
_GENERAL_PRECONDITIONERS = (_AUTO, "none", "jacobi", "ilu")
_PARTNERS = {"lu": "none", "petsc": "petsc"}


@attrs.frozen
class NewtonSystemOptions(LinearSolverOptions):
    """The linear solver of the semismooth methods."""

    ksp_type: str = option(
        _AUTO,
        "Linear solver: lu, gmres, petsc, cg for a symmetric Jacobian, or another installed KSP; "
        "auto is lu for an assembled Jacobian in one process, and else gmres",
    )
    pc_type: str = option(
        _AUTO,
        "Preconditioner: none, jacobi, ilu, amg, petsc, or another; auto is ilu for gmres, if "
        "there is a matrix to factor, and jacobi for cg",
    )


class IluIfAssembled(Preconditioner):
    """Incomplete LU where there are entries, and otherwise nothing."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._ilu = setup.preconditioner("ilu")

    def prepare(self, operator: Operator) -> None:
        self._assembled = operator.has_entries
        if self._assembled:
            self._ilu.prepare(operator)

    def apply(self, residual: Vector) -> Vector:
        return self._ilu.apply(residual) if self._assembled else residual


class NewtonSystem(Component):
    """Solves M d = Φ."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        ksp, pc = setup.linear_solver_names(setup.read(NewtonSystemOptions))
        self._subset_type = setup.read(SubsetOptions).subset_type
        self._wants_symmetry = ksp not in _GENERAL_KSPS or pc not in _GENERAL_PRECONDITIONERS
        self._direct = None
        if ksp == pc == _AUTO and self.space.ranks == 1 and not setup.given("tao_gmres_restart"):
            self._direct = setup.ksp("lu", setup.preconditioner("none"))
        ksp = "gmres" if ksp == _AUTO else ksp
        if (ksp, pc) == ("gmres", _AUTO):
            self._ksp = setup.ksp(ksp, setup.build(IluIfAssembled))
        else:
            pc = _PARTNERS.get(ksp, "jacobi") if pc == _AUTO else pc
            self._ksp = setup.ksp(ksp, setup.preconditioner(pc))

    def solve(self, model: Linearization, damping: float, rtol: float) -> Vector | None:
        """The d of (M + damping I) d = Φ, or None if the solver finds nothing."""
        jacobian, shift = model.jacobian, model.shift + damping
        coupling = np.abs(model.row_scale) * model.row_sizes
        held = coupling < EPSILON * shift
        # Rows that are nearly held get a first guess too, or their share would swamp the others'.
        direction = np.where(coupling < shift, model.residual / shift, 0.0)
        if self.space.all(held):
            return direction
        rhs = model.residual - shift * direction - model.row_scale * jacobian.multiply(direction)
        if self._wants_symmetry and jacobian.asymmetry() < _MOST_ASYMMETRY:
            divisor = np.where(held, 1.0, model.row_scale)
            matrix, rhs = jacobian.shifted(shift / divisor), rhs / divisor
        else:
            matrix = jacobian.shifted(shift, model.row_scale)
        rest = self._solve_on(~held, matrix, rhs, rtol)
        return None if rest is None else direction + rest

    def _solve_on(self, free: Mask, matrix: Operator, rhs: Vector, rtol: float) -> Vector | None:
        ksp = self._direct if self._direct and matrix.has_entries else self._ksp
        part = None if self.space.all(free) else matrix.restrict(free, self._subset_type)
        ksp.prepare(part.operator if part else matrix)
        goal = Goal(rtol=rtol, max_iterations=_MOST_ITERATIONS)
        solution = ksp.solve(part.gather(rhs) if part else rhs, goal)
        if solution.outcome is not Outcome.CONVERGED and not self.space.any(solution.step != 0):
            return None
        return part.scatter(solution.step) if part else solution.step
