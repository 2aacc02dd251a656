"""The feasible semismooth method (Ferris, Kanzow and Munson 1999).

It searches along the projection of the Newton direction into the box, and takes the descent test
on the first piece of that arc.
"""

import attrs

from tao_mcp.directions import DescentOptions
from tao_mcp.newton_system import NewtonSystemOptions
from tao_mcp.semismooth import Semismooth


@attrs.frozen
class SsflsOptions(DescentOptions):
    """The descent test of tao_ssfls."""

    prefix = "tao_ssfls"


class Ssfls(Semismooth):
    """Semismooth Newton method with a projected search; F is evaluated only inside the box."""

    descent_options = SsflsOptions
    option_classes = (SsflsOptions, NewtonSystemOptions)
