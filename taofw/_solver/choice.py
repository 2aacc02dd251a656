"""Which method solves a problem whose user named none."""

from collections.abc import Iterator

import attrs

from taofw._errors import InputError
from taofw._options.declare import Options, option
from taofw._plugins.hookspecs import Recommendation
from taofw._plugins.registry import Kind, install_advice, registry
from taofw._problem.problem_class import ProblemClass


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


def fitting_offers(problem: ProblemClass, refusals: list[str]) -> Iterator[Recommendation]:
    """The plugins' offers that fit, best first, then any method that does. Raises at the end."""
    for offer in _offers(problem):
        try:
            entry = registry().find(Kind.METHOD, offer.method)
            method = entry.load()
            refusal = problem.objection(method, entry.name)
        except Exception as error:  # A faulty plugin must not take the others down.
            refusals.append(str(error))
            continue
        if refusal is None and problem.suits(method):
            yield offer
        elif refusal and offer.priority and problem.takes(method):
            refusals.append(refusal)
    package = problem.package()
    advice = [install_advice(package)] if package else []
    why = "; ".join(advice + refusals[:1]) or f"it is {problem.title}"
    raise InputError(f"no installed method solves this problem: {why}{registry().failure_notes()}")


def _offers(problem: ProblemClass) -> Iterator[Recommendation]:
    yield from sorted(registry().recommendations(problem.traits), key=lambda o: -o.priority)
    for entry in registry().entries(Kind.METHOD):
        yield Recommendation(f"{entry.package}/{entry.name}", 0)
