"""The options of tao_pdipm."""

from typing import Literal

import attrs

from tao_constrained.problem.constrained import FEW_COLUMNS
from taofw.plugin import Options, option


@attrs.frozen
class PdipmOptions(Options):
    """The primal-dual interior-point method."""

    prefix = "tao_pdipm"
    barrier: Literal["adaptive", "monotone"] = option(
        "adaptive", "Choose μ anew in each iteration, or hold it until its problem is solved"
    )
    hessian: Literal["given", "bfgs"] = option(
        "given", "Use the Hessians that are given, or a quasi-Newton matrix in any case"
    )
    vectors: int | None = option(
        None,
        f"Quasi-Newton pairs; without it 40 for up to {FEW_COLUMNS} variables, and else 6",
        within="[1, inf)",
    )
