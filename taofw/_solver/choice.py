"""Which method solves a problem, and why another cannot."""

from typing import Any

import attrs

from taofw._errors import InputError
from taofw._options.declare import Options, option
from taofw._plugins.hookspecs import Recommendation
from taofw._plugins.method import Method, Needs, Solves
from taofw._plugins.registry import Kind, install_advice, registry
from taofw._problem.callbacks import CallbackProblem
from taofw._problem.problem import Problem, Traits


@attrs.frozen
class ChoiceOptions(Options):
    """The method."""

    method: str | None = option(
        None,
        "The method; without it, the best installed one for the problem",
        aliases=("tao_type",),
    )
    recycle_history: bool | None = option(
        None,
        "Keep quasi-Newton memory from the last solve; without it, only when starting from that "
        "solve's answer",
    )


def recommend(problem: Problem) -> Recommendation:
    """The best offer of the plugins, or else any method that applies."""
    traits = problem.traits
    offers = sorted(registry().recommendations(traits), key=lambda offer: -offer.priority)
    entries = registry().entries(Kind.METHOD)
    offers += [Recommendation(f"{entry.package}/{entry.name}", 0) for entry in entries]
    refusals = []
    for offer in offers:
        try:
            entry = registry().find(Kind.METHOD, offer.method)
            method = entry.load()
            refusal = objection(method, entry.name, problem)
        except Exception as error:  # A faulty plugin must not take the others down.
            refusals.append(str(error))
            continue
        if refusal is None and (traits.quadratic or method.solves is not Solves.QUADRATIC):
            return offer
        if refusal and offer.priority:
            refusals.append(refusal)
    why = "".join(f"; {refusal}" for refusal in refusals[:1])
    raise InputError(
        f"no installed method solves this problem: {install_advice(_family(traits))}"
        f"{why}{registry().failure_notes()}"
    )


def objection(method: type[Method[Any]], name: str, problem: Problem) -> str | None:
    """Why `method` cannot solve `problem`, with the remedy; None if it can."""
    traits = problem.traits
    if traits.complementarity != (method.solves is Solves.COMPLEMENTARITY):
        remedy = (
            "tao_ssils or tao_ssfls" if traits.complementarity else "tao_kt to minimize with it"
        )
        return f"{name} solves {method.solves.value}, which this problem is not: use {remedy}"
    if traits.bounded and method.solves is Solves.UNCONSTRAINED:
        return (
            f"{name} is an unconstrained method and cannot take bounds: "
            "use tao_blmvm or tao_tron from tao-bound, or leave the bounds out"
        )
    if not problem.metric.is_euclidean and method.inner_products == "euclidean":
        return f"{name} takes no inner_product: leave it out, or use another method"
    if not problem.metric.is_diagonal and (method.inner_products != "any" or traits.bounded):
        return f"{name} takes only a diagonal inner_product here: give the lumped mass matrix"
    if isinstance(problem, CallbackProblem):
        return _missing_derivative(method, name, problem)
    return None


def _missing_derivative(
    method: type[Method[Any]], name: str, problem: CallbackProblem
) -> str | None:
    differences = problem.differences
    no_gradient = differences.for_gradient and not differences.may_do_gradient
    if method.needs >= Needs.GRADIENT and no_gradient:
        return f"{name} needs the gradient: give a routine for it, or use -tao_fdgrad"
    if method.needs >= Needs.HESSIAN and differences.for_hessian:
        if method.solves is Solves.QUADRATIC:
            return f"{name} needs the exact Hessian: give a routine for it, or use solve_qp"
        if not differences.may_do_hessian:
            matrix = "Jacobian" if problem.traits.complementarity else "Hessian"
            return f"{name} needs the {matrix}: give a routine for it, its sparsity, or -tao_fd"
    return None


def _family(traits: Traits) -> str:
    if traits.complementarity:
        return "tao-mcp"
    return "tao-bound" if traits.bounded or traits.quadratic else "tao-unconstrained"
