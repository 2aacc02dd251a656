"""Bound-constrained minimization methods for taofw."""

from taofw.plugin import QuasiNewton, Recommendation, Traits, hookimpl

# Below this, building a hierarchy and loading its kernels costs more than it saves.
MULTILEVEL_FROM = 10_000
_SPARSE_SWEEPS_FROM = 5_000  # They need no hierarchy, and only their kernels.
_DENSE_SWEEPS_ABOVE = 300  # Up to here, a dense product costs little more than its call.


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {
        "tao_blmvm": "tao_bound.blmvm:Blmvm",
        "tao_bqpip": "tao_bound.bqpip:Bqpip",
        "tao_gpcg": "tao_bound.gpcg:Gpcg",
        "tao_kt": "tao_bound.kt:Kt",
        "tao_multilevel": "tao_bound.multilevel:Multilevel",
        "tao_tron": "tao_bound.tron:Tron",
    }


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    if traits.complementarity:
        return None
    if traits.quadratic and traits.sparse and traits.size >= _SPARSE_SWEEPS_FROM:
        return Recommendation("tao_multilevel", 80, {"tao_multilevel_sweeps": True})
    if traits.quadratic:
        may_be_dense = not traits.sparse and traits.size > _DENSE_SWEEPS_ABOVE
        sweeps = {"tao_gpcg_dense_sweeps": 10} if may_be_dense else {}
        return Recommendation("tao_gpcg", 80, {"tao_gpcg_pc_type": "auto", **sweeps})
    # Without bounds, tao-unconstrained goes first if it is installed.
    if traits.has_hessian:
        return Recommendation("tao_tron", 30)
    return Recommendation("tao_blmvm", 30, QuasiNewton.recommended_options(traits))
