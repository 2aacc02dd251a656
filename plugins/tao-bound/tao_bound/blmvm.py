"""L-BFGS under bounds, in the space of the free variables.

The matrix learns nothing from variables that rest on a bound. While the same bounds hold, it
therefore approximates the inverse of the reduced Hessian, which is what a Newton step on that face
needs, and not a block of the full inverse. The search follows the projected path, so that one step
can reach any number of bounds.
"""

from taofw.plugin import QuasiNewton, Solves, State, Vector


class Blmvm(QuasiNewton):
    """Limited-memory BFGS on the free variables, with a projected search; needs only gradients."""

    solves = Solves.BOUNDED
    inner_products = "any"

    def direction(self, state: State, out: Vector) -> None:
        self.matrix.solve(self.zero_binding(state, state.gradient, out), out, factor=-1.0)
        self.zero_binding(state, out, out)
