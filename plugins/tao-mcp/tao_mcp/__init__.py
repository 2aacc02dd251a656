"""Mixed complementarity solvers for taofw."""

from taofw.plugin import Recommendation, Traits, hookimpl


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {}


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    return None
