"""Optimal control of a PDE on graded meshes: the right inner product makes the mesh irrelevant.

Minimize ½‖y - target‖² + ½ α‖u‖² over the source u, where -Δy = u on the unit square and y = 0
on its boundary, with bilinear elements that shrink towards a corner. The derivative of this
objective scales with the size of each element, so in the Euclidean inner product the problem gets
worse with every refinement. With the mass matrix as `inner_product` it does not.

    python examples/graded_control.py
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import taofw

ALPHA = 1e-3
UPPER = 5.0
MESHES = (8, 16, 32, 64)
UNCONSTRAINED = ("tao_lmvm", "tao_cg", "tao_nls", "tao_ntr")
BOUNDED = ("tao_blmvm", "tao_tron")
MOST_ITERATIONS = 500


class Control:
    """The reduced problem in u, on a mesh of `cells` by `cells`."""

    def __init__(self, cells):
        nodes = np.linspace(0, 1, cells + 1) ** 2
        h = np.diff(nodes)
        mass = tridiagonal((h[:-1] + h[1:]) / 3, h[1:-1] / 6)
        stiffness = tridiagonal(1 / h[:-1] + 1 / h[1:], -1 / h[1:-1])
        self.mass = sparse.kron(mass, mass, format="csc")
        self.lumped_mass = self.mass.sum(axis=1)
        laplacian = sparse.kron(stiffness, mass) + sparse.kron(mass, stiffness)
        self.solve_pde = splu(laplacian.tocsc()).solve
        s, t = (grid.ravel() for grid in np.meshgrid(nodes[1:-1], nodes[1:-1]))
        self.target = (1 - s) * (1 - t)  # At odds with y = 0 in the corner, hence the grading.

    def objective_and_gradient(self, u, gradient):
        misfit = self.solve_pde(self.mass @ u) - self.target
        adjoint = self.solve_pde(self.mass @ misfit)
        gradient[:] = self.mass @ (adjoint + ALPHA * u)
        return (misfit @ self.mass @ misfit + ALPHA * u @ self.mass @ u) / 2

    def hessian_product(self, u, v, product):
        adjoint = self.solve_pde(self.mass @ self.solve_pde(self.mass @ v))
        product[:] = self.mass @ (adjoint + ALPHA * v)

    def residual(self, u, upper):
        """The L² norm of the projected gradient: one yardstick for both inner products."""
        gradient = np.empty_like(u)
        self.objective_and_gradient(u, gradient)
        gradient[(u >= upper) & (gradient < 0)] = 0
        return np.sqrt(np.sum(gradient**2 / self.lumped_mass))


def tridiagonal(diagonal, neighbours):
    return sparse.diags_array([neighbours, diagonal, neighbours], offsets=[-1, 0, 1])


def solve(control, method, *, euclidean):
    """Reduce the residual a millionfold; the bound methods also keep u <= UPPER."""
    upper, mass = (UPPER, control.lumped_mass) if method in BOUNDED else (np.inf, control.mass)
    app = taofw.Application(
        np.zeros_like(control.target),
        objective_and_gradient=control.objective_and_gradient,
        hessian_product=control.hessian_product,
        upper=upper,
        inner_product=None if euclidean else mass,
    )
    goal = 1e-6 * control.residual(app.x0, upper)
    solver = taofw.Solver(
        method,
        options={"tao_max_its": MOST_ITERATIONS},
        convergence_test=lambda status: bool(control.residual(status.x, upper) <= goal),
    )
    return solver.solve(app)


def cell(result):
    count = f"{'' if result.success else '>'}{result.nit}"
    return f"{count} ({result.nhev})" if result.nhev else count


def main():
    controls = [Control(cells) for cells in MESHES]
    print("Iterations (Hessian products) by cells a side")
    print(" " * 22 + "".join(f"{cells:>12}" for cells in MESHES))
    for method in UNCONSTRAINED + BOUNDED:
        for name in ("Euclidean", "mass"):
            results = (solve(c, method, euclidean=name == "Euclidean") for c in controls)
            print(f"{method:11}{name:11}" + "".join(f"{cell(result):>12}" for result in results))


if __name__ == "__main__":
    main()
