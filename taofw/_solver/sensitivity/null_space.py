"""A matrix-free KKT system, by CG among the moves that keep the active constraints."""

import numpy as np

from taofw._linalg.derived import kkt_matrix
from taofw._linalg.operator import Apply, MatrixFree
from taofw._linalg.space import Mask, Vector
from taofw._plugins.setup import Setup
from taofw._solver.sensitivity.conditions import Linearized
from taofw._solver.sensitivity.inverse import (
    WEAK,
    Inverse,
    factored,
    iterate,
    prepared_cg,
)


def on_null_space(setup: Setup, conditions: Linearized, free: Mask) -> Inverse:
    n, space = conditions.variables, conditions.space
    project = _projection(setup, conditions, free)
    is_primal = np.arange(space.local_size) < n
    moves = free & is_primal

    def tangent(v: Vector) -> Vector:
        return project(v * moves) * moves

    reduced = MatrixFree(space, lambda v: tangent(conditions.matrix.multiply(tangent(v))))
    cg = prepared_cg(setup, reduced, np.copy)
    has_room = space.count(moves) > space.count(free & ~is_primal)

    def solve(rhs: Vector, transposed: bool, rough: bool) -> Vector:
        x = project(rhs * ~is_primal) * moves
        if has_room:  # Projecting twice removes the rounding of the first time.
            rest = tangent(tangent(rhs - conditions.matrix.multiply(x)))
            x += tangent(iterate(cg, rest, WEAK.goal(rough)))
        return x + project((rhs - conditions.matrix.multiply(x)) * moves) * ~is_primal

    return Inverse(solve, WEAK.tolerance, WEAK.roughness)


def _projection(setup: Setup, conditions: Linearized, free: Mask) -> Apply:
    """The inverse of [[I, Jᵀ], [J, 0]] on the free unknowns."""
    rows, problem, n = conditions.system.constraints, conditions.problem, conditions.variables
    assert rows is not None
    jacobian, space = rows.jacobian, problem.space
    if jacobian.has_entries:
        import scipy.sparse  # It is slow to import.

        identity = scipy.sparse.eye_array(n, space.size, k=space.offset if n else 0)
        unit = problem.backend.assemble(identity.tocsr(), symmetrize=False)
        face = kkt_matrix(conditions.backend, unit, jacobian).restrict(free)
        inverse = factored(setup, conditions, face)
        return lambda rhs: inverse.solve(rhs, False, False)

    def pull(y: Vector) -> Vector:
        return jacobian.multiply_transposed(y) * free[:n]

    normal = MatrixFree(jacobian.range, lambda y: jacobian.multiply(pull(y)) * free[n:])
    cg = prepared_cg(setup, normal, np.copy)

    def project(rhs: Vector) -> Vector:
        y = iterate(cg, (jacobian.multiply(rhs[:n]) - rhs[n:]) * free[n:], WEAK.goal(False))
        return np.concatenate((rhs[:n] - pull(y), y))

    return project
