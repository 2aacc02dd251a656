"""Conjugate gradients for the core's own checks, and the probe for a saddle that uses them."""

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

    def cg(self, matrix: Operator, rhs: Vector, goal: Goal) -> Solution:
        """With Jacobi's preconditioner."""
        setup = attrs.evolve(self.setup, parts=[])
        cg = setup.ksp("cg", setup.preconditioner("jacobi"))
        cg.prepare(matrix)
        return cg.iterate(rhs, goal)

    def __call__(self, matrix: Operator, free: Mask, budget: int | None = None) -> Vector | None:
        def solve(rhs: Vector, goal: Goal) -> Solution:
            face = matrix.restrict(free)
            goal = attrs.evolve(goal, max_iterations=budget or goal.max_iterations)
            found = self.cg(face.operator, face.gather(rhs), goal)
            flat = found.flat_direction
            return attrs.evolve(found, flat_direction=None if flat is None else face.scatter(flat))

        return negative_curvature(matrix, free, solve)
