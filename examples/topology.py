"""The stiffest beam that a given amount of material makes, on any number of ranks.

    mpiexec -n 2 python examples/topology.py --picture beam.png
    mpiexec -n 2 python examples/topology.py --rows 40 --volume 0.4 -tao_monitor

The beam rests on its lower corners and carries a load at the middle of its top. By symmetry, only
its right half is modelled, as a grid of square elements. Each has a density between 0 and 1, which
is averaged with its neighbours' and cubed to give its stiffness, so that grey does not pay.
Each rank holds some columns of elements; only the picture sees the whole design.
"""

import argparse
import itertools
import sys

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import taofw
from tao_constrained import LinearConstraint

POISSON, VOID = 0.3, 1e-6  # An empty element keeps this stiffness, so that the matrix is regular.
CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def element_stiffness():
    """Of a bilinear square in plane stress, by Gauss's rule with four points."""
    law = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
    (across, up), total = 2 * CORNERS.T - 1, np.zeros((8, 8))
    for s, t in itertools.product((-(3**-0.5), 3**-0.5), repeat=2):
        strain = np.zeros((3, 8))
        strain[0, 0::2] = strain[2, 1::2] = across * (1 + up * t) / 2
        strain[1, 1::2] = strain[2, 0::2] = up * (1 + across * s) / 2
        total += strain.T @ law @ strain / 4
    return total


class Beam:
    """Elements and nodes are numbered upwards, one column after another."""

    def __init__(self, rows):
        self.rows, self.columns, self.element = rows, 3 * rows, element_stiffness()
        self.density = PETSc.Vec().createMPI(self.rows * self.columns)
        i, j = np.divmod(np.arange(*self.density.getOwnershipRange()), rows)
        self.filter = self.averaging(i, j, radius=max(1.5, rows / 12))
        nodes = (i[:, None] + CORNERS[:, 0]) * (rows + 1) + j[:, None] + CORNERS[:, 1]
        self.unknowns = (2 * nodes[:, :, None] + [0, 1]).reshape(-1, 8).astype(PETSc.IntType)
        size = 2 * (rows + 1) * (self.columns + 1)
        # The line of symmetry does not move sideways, nor the far lower corner down.
        self.held = np.array([*range(0, 2 * (rows + 1), 2), size - 2 * rows - 1], PETSc.IntType)
        self.stiffness = PETSc.Mat().createAIJ(size, nnz=(18, 18))
        self.stiffness.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self.displacement, self.load = self.stiffness.createVecs()
        self.load.setValue(2 * rows + 1, -1.0)
        self.load.assemble()
        self.corners = PETSc.Vec().createSeq(self.unknowns.size, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(self.unknowns.ravel(), comm=PETSc.COMM_SELF)
        self.fetch = PETSc.Scatter().create(self.displacement, wanted, self.corners, None)
        self.solver = PETSc.KSP().create()
        self.solver.setType("preonly")
        self.solver.getPC().setType("redundant")

    def averaging(self, i, j, radius):
        """The matrix of a mean over each element's neighbours, weighted by a cone."""
        reach = range(-int(radius), int(radius) + 1)
        di, dj = np.array(list(itertools.product(reach, reach))).T
        i, j = i[:, None] + di, j[:, None] + dj
        weights = np.maximum(radius - np.hypot(di, dj), 0)
        weights = weights * ((i >= 0) & (i < self.columns) & (j >= 0) & (j < self.rows))
        own = np.arange(*self.density.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
        others = np.where(weights > 0, i * self.rows + j, -1).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ([self.density.getSizes()] * 2, nnz=(di.size, di.size))
        matrix.setValuesRCV(own, others, weights / weights.sum(axis=1, keepdims=True))
        matrix.assemble()
        return matrix

    def compliance(self, x):
        """The work of the load, and its gradient. The problem is its own adjoint."""
        self.filter.mult(x, self.density)
        density = self.density.array_r.copy()
        entries = np.outer(VOID + density**3, self.element)
        self.stiffness.zeroEntries()
        self.stiffness.setValuesRCV(self.unknowns, self.unknowns, entries, addv=True)
        self.stiffness.assemble()
        self.stiffness.zeroRowsColumns(self.held)
        self.solver.setOperators(self.stiffness)
        self.solver.solve(self.load, self.displacement)
        self.fetch.scatter(self.displacement, self.corners)
        u = self.corners.array_r.reshape(-1, 8)
        slope, gradient = x.duplicate(), x.duplicate()
        slope.array[:] = -3 * density**2 * np.einsum("ei,ij,ej->e", u, self.element, u)
        self.filter.multTranspose(slope, gradient)
        return self.load.dot(self.displacement), gradient

    def volume(self):
        """The 1 x n matrix that gives the mean of the averaged density."""
        ones, weights = self.filter.createVecs()
        ones.set(1 / ones.getSize())
        self.filter.multTranspose(ones, weights)
        column = PETSc.Mat().createDense((weights.getSizes(), 1), array=weights.array_r.copy())
        return PETSc.Mat().createTranspose(column.assemble() or column)

    def draw(self, x, path, title):
        self.filter.mult(x, self.density)
        parts = MPI.COMM_WORLD.gather(self.density.array_r)
        if parts is not None:
            from matplotlib.figure import Figure

            half = np.concatenate(parts).reshape(self.columns, self.rows).T
            axes = Figure(figsize=(9, 2), layout="constrained").subplots()
            axes.imshow(np.hstack((half[:, ::-1], half)), "gray_r", vmin=0, vmax=1, origin="lower")
            axes.set(title=title, xticks=[], yticks=[])
            axes.figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--rows", type=int, default=20, help="of elements")
    parser.add_argument("--volume", type=float, default=0.5, help="the share that may be filled")
    parser.add_argument("--picture", default="topology.png")
    arguments, options = parser.parse_known_args()

    beam = Beam(arguments.rows)
    x0 = beam.density.duplicate()
    x0.set(arguments.volume)
    result = taofw.minimize(
        beam.compliance,
        x0,
        jac=True,
        lower=0.0,
        upper=1.0,
        constraints=LinearConstraint(beam.volume(), ub=arguments.volume),
        method="tao_almm",
        options=" ".join(options),
    )

    beam.filter.mult(result.x, beam.density)
    filled = beam.density.sum() / beam.density.getSize()
    summary = f"compliance {result.fun:.2f}, volume {filled:.6f}"
    PETSc.Sys.Print(f"{result.reason.name} after {result.nfev} evaluations: {summary}")
    beam.draw(result.x, arguments.picture, summary)
    return 0 if result.success else 1


if __name__ == "__main__":
    sys.exit(main())
