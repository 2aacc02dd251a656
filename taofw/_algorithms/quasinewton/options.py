"""The options of the limited-memory matrix: Table 4.1 of the manual."""

from typing import Literal

import attrs

from taofw._options.declare import Options, option


@attrs.frozen
class LbfgsOptions(Options):
    """The limited-memory BFGS matrix and its start H0."""

    prefix = "tao_lmm"

    vectors: int = option(5, "Pairs of steps and gradient changes to keep", within="[1, 1000]")
    scale_type: Literal["none", "scalar", "broyden"] = option(
        "broyden", "H0: the identity, a multiple of it, or a diagonal matrix"
    )
    scalar_history: int = option(5, "Latest pairs that the multiple is fit to", within="[1, inf)")
    scalar_alpha: float = option(
        1.0, "That fit: from sᵀs / sᵀy at 0 to sᵀy / yᵀy at 1", within="[0, 1]"
    )
    broyden_phi: float = option(
        0.125, "The diagonal's update: from BFGS at 0 to DFP at 1", within="[0, 1]"
    )
    rescale_type: Literal["none", "scalar", "gl"] = option(
        "scalar", "Factor on the updated diagonal: none, fit to it, or fit to the one before"
    )
    rescale_history: int = option(5, "Latest pairs that the factor is fit to", within="[1, inf)")
    rescale_alpha: float = option(1.0, "As -tao_lmm_scalar_alpha, for the factor", within="[0, 1]")
    rescale_beta: float = option(0.5, "Power of H0 that weights y in that fit", within="[0, 1]")
    limit_type: Literal["none", "average", "relative", "absolute"] = option(
        "none", "Limit on the change of H0 in one update"
    )
    limit_mu: float = option(
        1.0, "Weight of the new H0 in the average, or largest relative change", within="[0, 1]"
    )
    limit_nu: float = option(100.0, "Largest absolute change", within="[0, inf)")
