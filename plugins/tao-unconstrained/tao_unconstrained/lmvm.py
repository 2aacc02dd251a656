"""The limited-memory variable-metric method: L-BFGS (Liu and Nocedal 1989)."""

from taofw.plugin import QuasiNewton, State, Vector


class Lmvm(QuasiNewton):
    """Limited-memory BFGS with a line search; needs only gradients."""

    inner_products = "any"

    def direction(self, state: State, out: Vector) -> None:
        self.matrix.solve(state.gradient, out, factor=-1.0)
