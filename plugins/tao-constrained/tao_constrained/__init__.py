"""Minimization with general constraints for taofw."""

from tao_constrained.forms import LinearConstraint
from taofw.plugin import Recommendation, Traits, hookimpl

__all__ = ["LinearConstraint"]


@hookimpl
def taofw_problem_classes() -> dict[str, str]:
    return {
        "constrained": "tao_constrained.problem.classes:NonlinearProgram",
        "constrained-quadratic": "tao_constrained.problem.classes:ConstrainedQuadratic",
    }


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {"tao_pdipm": "tao_constrained.pdipm:Pdipm"}


@hookimpl
def taofw_problems() -> dict[str, str]:
    return {name: f"tao_constrained.problems:{name}" for name in ("hs71", "semilinear_control")}


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    if not traits.problem_class.startswith("constrained"):
        return None
    return Recommendation("tao_pdipm", 50)
