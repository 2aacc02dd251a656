"""The infeasible semismooth method: its iterates may leave the box, though its answer does not."""

import attrs

from tao_mcp.directions import DescentOptions
from tao_mcp.newton_system import NewtonSystemOptions
from tao_mcp.semismooth import Semismooth


@attrs.frozen
class SsilsOptions(DescentOptions):
    """The descent test of tao_ssils."""

    prefix = "tao_ssils"


class Ssils(Semismooth):
    """Semismooth Newton method with a line search, for an F that is defined everywhere."""

    feasible = False
    descent_options = SsilsOptions
    option_classes = (SsilsOptions, NewtonSystemOptions)
