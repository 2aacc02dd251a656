"""A class of problems as a plugin: min f(x) + Σ λᵢ|xᵢ|, with one method for it."""

from tao_l1.application import L1Application
from taofw.plugin import hookimpl

__all__ = ["L1Application"]


@hookimpl
def taofw_problem_classes() -> dict[str, str]:
    return {"l1": "tao_l1.problem:L1"}


@hookimpl
def taofw_methods() -> dict[str, str]:
    return {"tao_owlqn": "tao_l1.owlqn:OwlQn"}
