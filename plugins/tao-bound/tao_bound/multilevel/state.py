"""The options of the multilevel method, and what it carries from one step to the next."""

from typing import ClassVar

import attrs

from tao_bound.gpcg import GpcgState
from taofw.plugin import Momentum, Options, option


@attrs.frozen
class MultilevelOptions(Options):
    """The multilevel method. Its fallback reads the options of tao_gpcg."""

    prefix = "tao_multilevel"

    sweeps: bool = option(
        False, "Begin with sweeps, or with GPCG under MPI, and coarsen only if that proves slow"
    )
    nested: bool = option(True, "Seek the free boundary on the coarse levels first")
    cg_rtol: float = option(
        0.03, "CG ends at this share of its first residual on a new face", within="(0, 1)"
    )
    cg_max_its: int = option(100, "Most CG iterations on a face", within="[1, inf)")


@attrs.define(eq=False, kw_only=True)
class MultilevelState(GpcgState):
    """The iterate, its face, and when to consult the coarse levels."""

    retired_fields: ClassVar = ("cycles_pay",)

    steps: int = 0
    nest_at: int = 0
    """The first step that may begin with nested iteration."""
    momentum: Momentum | None = None
    """None once sweeps are ruled out; GPCG is the cheap iteration then."""
    work: float = 0.0
    digits: float = 0.0
    """What GPCG's steps have cost and gained."""
