"""Unconstrained minimization methods for taofw."""

from taofw.plugin import QuasiNewton, Recommendation, Traits, hookimpl

_DIAGONAL_UP_TO = 200  # Such systems are solved exactly, so secant pairs add nothing.
_MULTIGRID_FROM = 40_000  # Below this, loading the multigrid kernels costs more than they save.


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {
        "tao_cg": "tao_unconstrained.cg:Cg",
        "tao_lmvm": "tao_unconstrained.lmvm:Lmvm",
        "tao_nls": "tao_unconstrained.newton.nls:Nls",
        "tao_nm": "tao_unconstrained.nm:NelderMead",
        "tao_ntr": "tao_unconstrained.newton.ntr:Ntr",
    }


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    if traits.bounded or traits.complementarity:
        return None
    if traits.has_hessian:
        options: dict[str, object] = {"tao_nls_watchdog": 10}
        if traits.size <= _DIAGONAL_UP_TO:
            options["tao_nls_pc_type"] = "ahess"
        elif traits.size >= _MULTIGRID_FROM:
            options["tao_nls_pc_type"] = "auto"
        return Recommendation("tao_nls", 50, options)
    return Recommendation("tao_lmvm", 50, QuasiNewton.recommended_options(traits))
