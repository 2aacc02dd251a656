"""L-BFGS under bounds."""

import numpy as np

from taofw._quasinewton.descent import QuasiNewton
from taofw.plugin import Solves, State, Vector


class Blmvm(QuasiNewton):
    """Limited-memory BFGS on the free variables, with a projected search; needs only gradients."""

    solves = Solves.BOUNDED
    inner_products = "any"

    def direction(self, state: State, out: Vector) -> None:
        free = ~self.problem.box.binding(state.x, state.gradient)
        np.negative(self.matrix.solve(state.gradient * free, out) * free, out=out)
