"""Mixed complementarity solvers for taofw."""

from taofw.plugin import Recommendation, Traits, hookimpl


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {"tao_ssfls": "tao_mcp.semismooth:Ssfls", "tao_ssils": "tao_mcp.semismooth:Ssils"}


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    # Nothing tells whether F is defined outside the box, so the feasible method is the safe one.
    return Recommendation("tao_ssfls", 50) if traits.complementarity else None
