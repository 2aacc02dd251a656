"""The linear system of a semismooth Newton step, and the choice of its solver.

Rows that only hold a variable on its bound are solved at once and left out. For solvers that
want symmetry, the others are divided by their row scale, which leaves the Jacobian plus a diagonal.
"""

import attrs
import numpy as np

from tao_mcp.equations import Linearization
from taofw.plugin import (
    EPSILON,
    KSP,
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
_CG_FROM = 1000  # Below this, a sparse LU takes a few milliseconds whatever the matrix.
_GENERAL = {"auto", "lu", "gmres", "none", "jacobi", "ilu"}  # These need no symmetry.
_PARTNERS = {"gmres": "ilu", "lu": "none", "petsc": "petsc"}  # Any other KSP gets Jacobi.


@attrs.frozen
class NewtonSystemOptions(LinearSolverOptions):
    """The linear solver of the semismooth methods."""

    ksp_type: str = option(
        "auto",
        "Linear solver: lu, gmres, petsc, cg for a symmetric Jacobian, or another installed KSP; "
        "auto is cg if a large sparse Jacobian is positive definite, else lu if it is assembled in "
        "one process, else gmres",
    )
    pc_type: str = option(
        "auto",
        "Preconditioner: none, jacobi, ilu, amg, petsc, or another; auto is ilu for gmres, if "
        "there is a matrix to factor, and jacobi for cg",
    )


class NewtonSystem(Component):
    """Solves systems with the matrix M of a `Linearization`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        ksp, pc = setup.linear_solver_names(setup.read(NewtonSystemOptions))
        self._subset_type = setup.read(SubsetOptions).subset_type
        self._wants_symmetry = not {ksp, pc} <= _GENERAL
        self._direct = self._definite = None
        if ksp == pc == "auto" and not setup.given("tao_gmres_restart"):
            if self.space.ranks == 1:
                self._direct = setup.ksp("lu", setup.preconditioner("none"))
            if self.space.size >= _CG_FROM:
                self._definite = setup.ksp("cg", setup.preconditioner("auto"))
        ksp = "gmres" if ksp == "auto" else ksp
        partner = _PARTNERS.get(ksp, "jacobi") if pc == "auto" else pc
        self._iterative = self._matrix_free = setup.ksp(ksp, setup.preconditioner(partner))
        if (ksp, pc) == ("gmres", "auto"):
            self._matrix_free = setup.ksp(ksp, setup.preconditioner("none"))

    def prepare(self, model: Linearization, damping: float = 0.0) -> None:
        """Take M + damping I for the solves that follow."""
        self._model, self._shift = model, model.shift + damping
        coupling = np.abs(model.row_scale) * model.row_sizes
        self._held, self._nearly_held = coupling < EPSILON * self._shift, coupling < self._shift
        self._ksp: KSP | None = None
        if self.space.all(self._held):
            return
        if self._definite and self._may_be_definite():
            self._pose(self._definite, symmetric=True)
        else:
            self._pose_in_general()

    def solve(self, residual: Vector, rtol: float) -> Vector | None:
        """The d of M d = residual, or None if the solver finds nothing."""
        model, shift = self._model, self._shift
        # Rows that are nearly held get a first guess too, or their share would swamp the others'.
        direction = np.where(self._nearly_held, residual / shift, 0.0)
        if self._ksp is None:
            return direction
        rhs = residual - shift * direction - model.row_scale * model.jacobian.multiply(direction)
        rhs /= self._divisor
        part, goal = self._part, Goal(rtol=rtol, max_iterations=_MOST_ITERATIONS)
        solution = self._ksp.solve(part.gather(rhs) if part else rhs, goal)
        if solution.outcome is not Outcome.CONVERGED:
            if self._ksp is self._definite:
                self._pose_in_general()
                return self.solve(residual, rtol)
            if not self.space.any(solution.step != 0):
                return None
        return direction + (part.scatter(solution.step) if part else solution.step)

    def _may_be_definite(self) -> bool:
        jacobian, row_scale = self._model.jacobian, self._model.row_scale
        diagonal = jacobian.diagonal()
        if diagonal is None or not jacobian.is_sparse:
            return False
        positive = (row_scale > 0) & (row_scale * diagonal + self._shift > 0)
        return self.space.all(positive | self._held) and jacobian.asymmetry() < _MOST_ASYMMETRY

    def _pose_in_general(self) -> None:
        jacobian = self._model.jacobian
        ksp = self._iterative if jacobian.preconditioning.has_entries else self._matrix_free
        ksp = self._direct if self._direct and jacobian.has_entries else ksp
        self._pose(ksp, symmetric=self._wants_symmetry and jacobian.asymmetry() < _MOST_ASYMMETRY)

    def _pose(self, ksp: KSP, symmetric: bool) -> None:
        jacobian, row_scale, held = self._model.jacobian, self._model.row_scale, self._held
        self._divisor: Vector | float = np.where(held, 1.0, row_scale) if symmetric else 1.0
        matrix = jacobian.shifted(self._shift / self._divisor, None if symmetric else row_scale)
        self._part = matrix.restrict(~held, self._subset_type) if self.space.any(held) else None
        self._ksp = ksp
        ksp.prepare(self._part.operator if self._part else matrix)
