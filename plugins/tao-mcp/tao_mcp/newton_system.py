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
    Outcome,
    Setup,
    SubsetOptions,
    Vector,
    option,
)

_MOST_ITERATIONS = 1000  # Then the search tries the step as it is.
_MOST_ASYMMETRY = 1e-6  # Above the √ε by which a differenced Jacobian misses symmetry.
_GENERAL = {"auto", "lu", "gmres", "none", "jacobi", "ilu"}  # These need no symmetry.
_PARTNERS = {"gmres": "ilu", "lu": "none", "petsc": "petsc"}  # Any other KSP gets Jacobi.


@attrs.frozen
class NewtonSystemOptions(LinearSolverOptions):
    """The linear solver of the semismooth methods."""

    ksp_type: str = option(
        "auto",
        "Linear solver: lu, gmres, petsc, cg for a symmetric Jacobian, or another installed KSP; "
        "auto is lu for an assembled Jacobian in one process, and else gmres",
    )
    pc_type: str = option(
        "auto",
        "Preconditioner: none, jacobi, ilu, amg, petsc, or another; auto is ilu for gmres, if "
        "there is a matrix to factor, and jacobi for cg",
    )


class NewtonSystem(Component):
    """Solves M d = Φ."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        ksp, pc = setup.linear_solver_names(setup.read(NewtonSystemOptions))
        self._subset_type = setup.read(SubsetOptions).subset_type
        self._wants_symmetry = not {ksp, pc} <= _GENERAL
        self._direct = None
        if ksp == pc == "auto" and self.space.ranks == 1 and not setup.given("tao_gmres_restart"):
            self._direct = setup.ksp("lu", setup.preconditioner("none"))
        ksp = "gmres" if ksp == "auto" else ksp
        partner = _PARTNERS.get(ksp, "jacobi") if pc == "auto" else pc
        self._iterative = self._matrix_free = setup.ksp(ksp, setup.preconditioner(partner))
        if (ksp, pc) == ("gmres", "auto"):
            self._matrix_free = setup.ksp(ksp, setup.preconditioner("none"))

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
        ksp = self._iterative if matrix.preconditioning.has_entries else self._matrix_free
        ksp = self._direct if self._direct and matrix.has_entries else ksp
        part = matrix.restrict(~held, self._subset_type) if self.space.any(held) else None
        ksp.prepare(part.operator if part else matrix)
        goal = Goal(rtol=rtol, max_iterations=_MOST_ITERATIONS)
        solution = ksp.solve(part.gather(rhs) if part else rhs, goal)
        if solution.outcome is not Outcome.CONVERGED and not self.space.any(solution.step != 0):
            return None
        return direction + (part.scatter(solution.step) if part else solution.step)
