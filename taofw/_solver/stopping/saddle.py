"""The probe for a saddle as the core runs it: by conjugate gradients with Jacobi's scaling."""

import attrs

from taofw._algorithms.curvature import negative_curvature
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Vector
from taofw._plugins.linear_solver import Goal, Solution
from taofw._plugins.setup import Setup


@attrs.frozen
class SaddleProbe:
    """Its parts are built when it is called, and are not listed among the solver's."""

    setup: Setup

    def __call__(self, matrix: Operator, free: Mask) -> Vector | None:
        def solve(rhs: Vector, goal: Goal) -> Solution:
            setup, face = attrs.evolve(self.setup, parts=[]), matrix.restrict(free)
            cg = setup.ksp("cg", setup.preconditioner("jacobi"))
            cg.prepare(face.operator)
            found = cg.iterate(face.gather(rhs), goal)
            flat = found.flat_direction
            return attrs.evolve(found, flat_direction=None if flat is None else face.scatter(flat))

        return negative_curvature(matrix, free, solve)
