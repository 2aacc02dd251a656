"""DOLFINx as the host: a ball is pressed, in load steps, into a film that spans a ring.

The ball is a lower bound on the film's height, and moves with each step. Two models of the film
are solved side by side on one unstructured mesh, each by a solver with its own options prefix:

- `linear_`: small slopes, so a quadratic program. Its matrix never changes, and the solver keeps
  its multigrid hierarchy.
- `area_`: the least area. Each step starts from the last answer, and the solver keeps its
  quasi-Newton memory.

    mpiexec -n 2 python examples/dolfinx_indenter.py -area_tao_lmm_vectors 10 -linear_tao_monitor
"""

import sys

import numpy as np
from mpi4py import MPI  # Before PETSc, so that mpi4py starts MPI.

# isort: split
import basix.ufl
import dolfinx.fem.petsc
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.spatial import Delaunay

import taofw

BALL_RADIUS = 0.5
DEPTHS = (0.05, 0.10, 0.15, 0.20)
ADD, REVERSE = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE


def disc(comm, points):
    """Delaunay triangles on a sunflower pattern in the unit disc; DOLFINx partitions them."""
    vertices, cells = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
    if comm.rank == 0:
        k, rim = np.arange(points), int(3.5 * np.sqrt(points))
        radii = np.sqrt((k + 0.5) / points) * (1 - np.pi / rim)
        inner = radii * np.exp(1j * k * np.pi * (3 - np.sqrt(5)))
        z = np.concatenate([inner, np.exp(2j * np.pi * np.arange(rim) / rim)])
        vertices = np.column_stack([z.real, z.imag])
        cells = Delaunay(vertices).simplices.astype(np.int64)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells, geometry, vertices)


def assemble(form, vector):
    with vector.localForm() as local:
        local.set(0.0)
    dolfinx.fem.petsc.assemble_vector(vector, form)
    vector.ghostUpdate(ADD, REVERSE)


class Film:
    """The two models as applications, which share the vectors of their bounds."""

    def __init__(self, comm, points=2000):
        self.comm = comm
        space = fem.functionspace(disc(comm, points), ("Lagrange", 1))
        self.height = fem.Function(space)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        slope = ufl.grad(self.height)
        area = ufl.sqrt(1 + ufl.dot(slope, slope)) * ufl.dx
        self.area_form = fem.form(area)
        self.derivative_form = fem.form(ufl.derivative(area, self.height, test))
        laplacian = fem.form(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
        stiffness = dolfinx.fem.petsc.assemble_matrix(laplacian)
        stiffness.assemble()

        self.lower, upper, lumped_mass = (self.zeros() for _ in range(3))
        assemble(fem.form(test * ufl.dx), lumped_mass)
        self.radii = np.hypot(*space.tabulate_dof_coordinates()[: upper.local_size, :2].T)
        # Equal bounds clamp the film to the ring, so no matrix or vector needs boundary rows.
        self.on_ring = np.isclose(self.radii, 1)
        upper.setArray(np.where(self.on_ring, 0.0, np.inf))

        bounds = {"lower": self.lower, "upper": upper}
        self.linear = taofw.Application(matrix=stiffness, linear_term=self.zeros(), **bounds)
        self.area = taofw.Application(
            self.zeros(),
            objective_and_gradient=self.area_and_derivative,
            inner_product=lumped_mass,
            **bounds,
        )

    def zeros(self):
        return self.height.x.petsc_vec.copy()

    def area_and_derivative(self, x, derivative):
        x.copy(self.height.x.petsc_vec)
        self.height.x.scatter_forward()
        assemble(self.derivative_form, derivative)
        return self.comm.allreduce(fem.assemble_scalar(self.area_form))

    def press(self, depth):
        """Raise the top of the ball to `depth` above the ring."""
        under = self.radii < BALL_RADIUS
        lower = np.where(self.on_ring, 0.0, -np.inf)
        lower[under] = depth - BALL_RADIUS + np.sqrt(BALL_RADIUS**2 - self.radii[under] ** 2)
        self.lower.setArray(lower)


def load_steps(film):
    """Yield each depth with the result of each model."""
    models = [
        (film.linear, taofw.Solver("tao_multilevel", tol=1e-8, prefix="linear_")),
        (film.area, taofw.Solver("tao_blmvm", tol=1e-5, prefix="area_")),
    ]
    for depth in DEPTHS:
        film.press(depth)
        for app, solver in models:
            result = solver.solve(app)
            if not result.success:
                raise RuntimeError(f"at depth {depth}: {result}")
            app.x0 = result.x
        yield depth, [solver.result for _, solver in models]


def main():
    taofw.TaoInitialize(sys.argv)
    film = Film(MPI.COMM_WORLD)
    show = PETSc.Sys.Print
    show("depth   linear: force  iterations   area: force  iterations")
    for depth, results in load_steps(film):
        # The multipliers of the ball's bounds are the forces of contact at the nodes.
        forces = [film.comm.allreduce(r.lower_duals.array_r[~film.on_ring].sum()) for r in results]
        columns = (f"{force:15.6f}{r.nit:12d}" for force, r in zip(forces, results, strict=True))
        show(f"{depth:5.2f}" + "".join(columns))
    taofw.TaoFinalize()


if __name__ == "__main__":
    main()
