"""The journal bearing on a distributed grid, written with the manual's routines.

    mpiexec -n 2 python examples/bearing_dmda.py -da_grid_x 200 -da_grid_y 200 -ecc 0.9
    mpiexec -n 2 python examples/bearing_dmda.py -ksp_type cg -pc_type asm -tao_view
    mpiexec -n 2 python examples/bearing_dmda.py -tao_method tao_multilevel -tao_monitor

Each rank assembles the rows of its own patch of the grid; no rank sees the whole problem.
"""

import math
import sys
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import taofw as tao

HALF_LENGTH = 10.0


def assemble(grid, eccentricity):
    """A and c of the objective ½ xᵀAx + cᵀx, for a pressure x that is zero on the boundary."""
    nx, ny = grid.getSizes()
    hx, hy = 2 * math.pi / (nx + 1), 2 * HALF_LENGTH / (ny + 1)
    (left, right), (bottom, top) = grid.getRanges()
    j, i = (index.ravel() for index in np.mgrid[bottom:top, left:right])
    before, here, after = ((1 + eccentricity * np.cos(hx * (i + k))) ** 3 for k in range(3))
    west, east = hy / hx * (before + here) / 2, hy / hx * (here + after) / 2
    along = hx / hy * (before + 4 * here + after) / 6
    stencil = {
        (0, 0): west + east + 2 * along,
        (-1, 0): -west,
        (1, 0): -east,
        (0, -1): -along,
        (0, 1): -along,
    }
    (first_i, first_j), (width, _) = grid.getGhostCorners()

    def number(i, j):
        """A point's place in the ghosted patch; PETSc skips the -1 of one outside the grid."""
        inside = (i >= 0) & (i < nx) & (j >= 0) & (j < ny)
        return np.where(inside, (j - first_j) * width + i - first_i, -1).astype(PETSc.IntType)

    A = grid.createMat()
    columns = np.column_stack([number(i + di, j + dj) for di, dj in stencil])
    A.setValuesLocalRCV(number(i, j)[:, None], columns, np.column_stack(list(stencil.values())))
    A.assemble()
    c = grid.createGlobalVec()
    c.setArray(-eccentricity * hx * hy * np.sin(hx * (i + 1)))
    return A, c


def objective_and_gradient(app, X, G, bearing):
    bearing.A.multAdd(X, bearing.c, G)
    return 0.5 * (X.dot(G) + X.dot(bearing.c))


def hessian(app, X, H, Hpre, bearing):
    """H is A, which does not change."""


def bounds(app, XL, XU, bearing):
    XL.set(0.0)


def main():
    tao.TaoInitialize(sys.argv, None, __doc__)
    grid = PETSc.DMDA().create((50, 50), stencil_width=1, comm=MPI.COMM_WORLD, setup=False)
    grid.setFromOptions()
    grid.setUp()
    A, c = assemble(grid, PETSc.Options().getReal("ecc", 0.1))
    bearing, x = SimpleNamespace(A=A, c=c), grid.createGlobalVec()

    solver = tao.TaoCreate(MPI.COMM_WORLD, "tao_gpcg")
    app = tao.TaoApplicationCreate(MPI.COMM_WORLD)
    tao.TaoAppSetInitialSolutionVec(app, x)
    tao.TaoAppSetObjectiveAndGradientRoutine(app, objective_and_gradient, bearing)
    tao.TaoAppSetHessianMat(app, A, A)
    tao.TaoAppSetHessianRoutine(app, hessian, bearing)
    tao.TaoAppSetVariableBoundsRoutine(app, bounds, bearing)
    tao.TaoSetGradientTolerances(solver, 0.0, 0.0, 1e-6)
    tao.TaoSetOptions(app, solver)
    tao.TaoSolveApplication(app, solver)

    iterations, f, gnorm, _, _, reason = tao.TaoGetSolutionStatus(solver)
    PETSc.Sys.Print(
        f"{reason.name} after {iterations} iterations: minimum {f:.10f}, gnorm {gnorm:.1e}, "
        f"highest pressure {x.max()[1]:.6f}"
    )
    tao.TaoDestroy(solver)
    tao.TaoAppDestroy(app)
    tao.TaoFinalize()
    return 0 if reason > 0 else 1


if __name__ == "__main__":
    sys.exit(main())
