"""L-BFGS under bounds, in the space of the free variables.

The matrix learns nothing from variables that rest on a bound. While the same bounds hold, it
therefore approximates the inverse of the reduced Hessian, which is what a Newton step on that face
needs, and not a block of the full inverse. The search follows the projected path, so that one step
can reach any number of bounds.
"""

import numpy as np

from taofw.plugin import QuasiNewton, Solves, State, Vector


class Blmvm(QuasiNewton):
    """Limited-memory BFGS on the free variables, with a projected search; needs only gradients."""

    solves = Solves.BOUNDED
    inner_products = "any"

    def direction(self, state: State, out: Vector) -> None:
        free = ~self.problem.box.binding(state.x, state.gradient)
        self.matrix.solve(state.gradient * free, out)
        out *= free
        np.negative(out, out=out)

    def learn(self, state: State, step: Vector, change: Vector) -> bool:
        change *= (step != 0) | self.problem.box.inside(state.x)
        return super().learn(state, step, change)
