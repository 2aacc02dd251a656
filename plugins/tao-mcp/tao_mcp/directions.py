"""The directions that a step tries in turn: Newton's, a regularized one, and steepest descent."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from tao_mcp.equations import Linearization
from tao_mcp.jacobian import GAIN
from tao_mcp.merit import Merit
from tao_mcp.newton_system import NewtonSystem
from taofw.plugin import Box, Component, Options, Setup, option

_DAMPING = 1e-6 * GAIN  # Far above the rounding in a singular matrix, and far below its rows.
_LONGEST = 1e11  # A direction this much longer than Φ is the rounding error of a singular matrix.


@attrs.frozen
class DescentOptions(Options):
    """The test ∇Ψᵀd <= -delta ‖d‖^rho of a Newton direction d."""

    delta: float = option(1e-10, "Factor in the descent test", within="(0, inf)")
    rho: float = option(2.1, "Exponent in the descent test", within="(2, inf)")


class Directions(Component):
    """Offers each direction as the merit function along its projection into a box."""

    def __init__(self, setup: Setup, options: type[DescentOptions]) -> None:
        super().__init__(setup)
        self.options = setup.read(options)
        self.system = setup.build(NewtonSystem)

    def paths(self, model: Linearization, box: Box, rtol: float) -> Iterator[Merit]:
        """Each is computed only when the one before was of no use."""
        for damping in (0.0, _DAMPING):
            self.system.prepare(model, damping)
            direction = self.system.solve(model.residual, rtol)
            if direction is not None:
                merit = Merit(self.problem, model, direction, box)
                if self._descends(merit):
                    yield merit
        self.problem.counters.counts["gradient steps"] += 1
        downhill = -box.projected_gradient(model.point.x, -model.downhill())
        image = model.multiply(downhill)
        fall, square = self.space.dots((model.residual, image), (image, image))
        if square > 0:
            yield Merit(self.problem, model, fall / square * downhill, box)

    def _descends(self, merit: Merit) -> bool:
        if not merit.slope < 0:
            return False
        if merit.slope <= -self.options.delta * np.power(merit.length, self.options.rho):
            return True
        # On a fine grid good directions fail the test too. A full step tells them from bad ones.
        plausible = merit.length < _LONGEST * math.sqrt(merit.value)
        return plausible and merit.at_full_step() < merit.value / 4
