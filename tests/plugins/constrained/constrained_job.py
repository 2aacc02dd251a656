"""tao_pdipm under MPI, on data that each rank holds only its part of."""

import numpy as np

from mpi4py import MPI  # isort: skip
from petsc4py import PETSc

import taofw
from tao_constrained import LinearConstraint

N = 510
x0 = PETSc.Vec().createMPI(N)
x0.set(0.0)
mine = slice(*x0.getOwnershipRange())
target = np.random.default_rng(0).normal(size=N)


def gradient(x):
    g = x.copy()
    g.array[:] -= target[mine]
    return g


def solve(constraints, start=x0, **others):
    return taofw.minimize(
        lambda x: gradient(x).norm() ** 2 / 2,
        start,
        jac=gradient,
        constraints=constraints,
        **others,
    )


def identity():
    matrix = PETSc.Mat().createAIJ((N, N), nnz=1)
    matrix.assemble()
    matrix.shift(1.0)
    return matrix


# The ball's value is one number on all ranks, and its Jacobian one vector.
ball = {"type": "ineq", "fun": lambda x: 4 - x.dot(x), "jac": lambda x: -2 * x}
signs = LinearConstraint(identity(), lb=0)
nearest = 2 * np.maximum(target, 0) / np.linalg.norm(np.maximum(target, 0))
result = solve([ball, signs], method="pdipm", hess=lambda x: identity())
assert result.success, result
assert np.allclose(result.x.array, nearest[mine], atol=1e-6)
assert np.allclose(result.multipliers[1].array, np.minimum(target, 0)[mine], atol=1e-4)

warm = solve([ball, signs], result, method="pdipm")
assert warm.success and warm.nit < result.nit, warm

conflict = solve(ball, lower=np.float64(1), method="pdipm")
assert conflict.reason is taofw.Reason.DIVERGED_INFEASIBLE, conflict
assert "the constraint, the lower bound of x[" in conflict.message

if MPI.COMM_WORLD.rank == 0:
    print("done")
