"""Minimization with general constraints for taofw."""

from tao_constrained.forms import LinearConstraint
from tao_constrained.traits import ConstrainedTraits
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
    return {
        "tao_almm": "tao_constrained.almm:Almm",
        "tao_pdipm": "tao_constrained.pdipm:Pdipm",
        "tao_qpip": "tao_constrained.qpip:Qpip",
    }


@hookimpl
def taofw_problems() -> dict[str, str]:
    return {name: f"tao_constrained.problems:{name}" for name in ("hs71", "semilinear_control")}


@hookimpl
def taofw_recommend(traits: Traits) -> Recommendation | None:
    if not isinstance(traits, ConstrainedTraits):
        return None
    if traits.matrix_free:
        return Recommendation("tao_almm", 50)
    if traits.quadratic and traits.linear:
        return Recommendation("tao_qpip", 50)
    return Recommendation("tao_pdipm", 50)
