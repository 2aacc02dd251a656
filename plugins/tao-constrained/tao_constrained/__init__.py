"""Minimization with general constraints for taofw."""

from tao_constrained.forms import LinearConstraint
from taofw.plugin import hookimpl

__all__ = ["LinearConstraint"]


@hookimpl
def taofw_problem_classes() -> dict[str, str]:
    return {
        "constrained": "tao_constrained.problem.classes:NonlinearProgram",
        "constrained-quadratic": "tao_constrained.problem.classes:ConstrainedQuadratic",
    }
