"""The options of TRON."""

import attrs

from taofw.plugin import LinearSolverOptions, option


@attrs.frozen
class TronOptions(LinearSolverOptions):
    """The trust-region Newton method for bounds."""

    prefix = "tao_tron"

    ksp_type: str = option(
        "auto", "Linear solver: auto (gltr on a small problem, else stcg), petsc, or another"
    )
    pc_type: str = option(
        "auto", "Preconditioner: auto (by observation), none, jacobi, icc, amg, petsc, or another"
    )
    multilevel: bool | None = option(
        None,
        "Minimize a sparse convex model with tao_multilevel; without it, from 10,000 variables "
        "unless an option on the faces or their linear solver is set",
    )
    corrections: int | None = option(
        None,
        "Most steps back to the floor of a curved valley, each with a Hessian; without it, 5 on "
        "a small problem and otherwise none",
        within="[0, inf)",
    )
    max_pgits: int = option(50, "Most gradient projections in an iteration", within="[1, inf)")
    max_faces: int = option(10, "Most faces minimized on in an iteration", within="[1, inf)")
    cg_rtol: float = option(
        0.1, "Largest share of the gradient that a step may leave in the model", within="(0, 1)"
    )
    mu: float = option(
        0.01, "A search on the model needs this share of the linear decrease", within="(0, 0.5)"
    )
    eta1: float = option(
        0.25, "Below this ratio of actual to predicted reduction, search back", within="(0, 1)"
    )
    eta2: float = option(0.75, "From this ratio on the radius grows", within="(0, 1)")
    sigma1: float = option(
        0.25, "Factor on a step along which f does not fall; squared each time", within="(0, 1)"
    )
    sigma2: float = option(4.0, "Largest factor on the length of a good step", within="(1, inf)")

    def check(self) -> None:
        self.require_ascending("eta1", "eta2")
