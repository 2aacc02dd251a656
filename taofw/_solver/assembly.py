"""A solver's parts, put together for one kind of problem and kept for re-solves."""

from typing import Any

import attrs

from taofw._errors import InputError, TaoError
from taofw._io.monitors.selection import MonitorOptions
from taofw._linalg.space import Vector
from taofw._options.database import Database
from taofw._options.describe import spell
from taofw._options.reader import OptionReader
from taofw._plugins.component import Component
from taofw._plugins.hookspecs import Recommendation
from taofw._plugins.method import Method
from taofw._plugins.monitor import Monitor
from taofw._plugins.registry import Kind, registry
from taofw._plugins.setup import Setup, Supplied
from taofw._problem.application import Application
from taofw._problem.declarations import Needs
from taofw._problem.problem import Traits
from taofw._problem.problem_class import ProblemClass
from taofw._solver.catalogue import help_text
from taofw._solver.checkpoint.options import CheckpointOptions
from taofw._solver.choice import ChoiceOptions, fitting_offers
from taofw._solver.loading import load
from taofw._solver.refusals import refuse_unread, refuse_unsuited
from taofw._solver.saddle_probe import SaddleProbe
from taofw._solver.tolerances import StoppingOptions


@attrs.define(eq=False, kw_only=True)
class Assembly:
    """Everything that a run needs, checked."""

    problem: ProblemClass
    probe: SaddleProbe
    traits: Traits
    options: OptionReader
    supplied: Supplied
    name: str
    method: Method[Any]
    monitors: list[Monitor]
    parts: list[tuple[str, Component]]
    choice: ChoiceOptions
    stopping: StoppingOptions
    reporting: MonitorOptions
    checkpointing: CheckpointOptions
    notes: tuple[str, ...]
    """What was decided for the user, for the report."""
    last_answer: Vector | None = None
    last_unit: Vector | None = None


def assemble(
    application: Application, options: OptionReader, supplied: Supplied, earlier: Assembly | None
) -> Assembly:
    """Check the input and build the parts, or refill `earlier` where nothing but data changed."""
    problem = load(application, options, earlier.problem if earlier else None)
    with problem.space.together():
        # Constructors may communicate, so all ranks build anew or none does.
        if earlier is not None and problem.space.all(_serves(earlier, problem, options, supplied)):
            return earlier
        # Help for the whole program is printed where the database is filled.
        if "help" in options.own or (options.prefix and options.given("help")):
            problem.space.print(help_text(options.prefix))
        if (name := options.read(ChoiceOptions).method) is None:
            assembly = _build_best(problem, options, supplied)
        else:
            assembly = _build(Recommendation(name, 0), problem, options, supplied)
        refuse_unread(assembly.options, assembly.name)
        refuse_unsuited(assembly.stopping, problem)
        assembly.notes += (*problem.adopt(assembly.method, assembly.name, assembly.options),)
        return assembly


def _serves(
    old: Assembly, problem: ProblemClass, options: OptionReader, supplied: Supplied
) -> bool:
    before = (old.problem, old.traits, old.options.prefix, old.options.layers, old.supplied)
    now = (problem, problem.traits, options.prefix, options.layers, supplied)
    return before == now and problem.objection(old.method, old.name) is None


def _build_best(problem: ProblemClass, options: OptionReader, supplied: Supplied) -> Assembly:
    """Pass over an offer that cannot be built, unless that is due to the user's own options."""
    refusals: list[str] = []
    offers = fitting_offers(problem, refusals)
    while True:
        offer = next(offers)
        try:
            return _build(offer, problem, options.fork(), supplied)
        except TaoError as error:
            try:
                _build(offer, problem, OptionReader(Database(), "", {}, {}), Supplied())
            except TaoError:
                refusals.append(str(error))
            else:
                raise


def _build(
    offer: Recommendation, problem: ProblemClass, options: OptionReader, supplied: Supplied
) -> Assembly:
    parts: list[tuple[str, Component]] = []
    setup = Setup(problem, options, supplied, parts)
    chosen = {name: value for name, value in offer.options.items() if not options.given(name)}
    options.prefer(chosen)
    entry = registry().find(Kind.METHOD, offer.method)
    part = entry.load()
    is_method = isinstance(part, type) and issubclass(part, Method)
    if is_method and (refusal := problem.objection(part, entry.name)):
        raise InputError(refusal)
    method, reporting = setup.method(offer.method), setup.read(MonitorOptions)
    problem.negative_curvature = probe = SaddleProbe(Setup(problem, options, supplied))
    problem._has_matrix = method.needs >= Needs.HESSIAN or problem.traits.quadratic
    return Assembly(
        problem=problem,
        probe=probe,
        traits=problem.traits,
        options=options,
        supplied=attrs.evolve(supplied),
        name=entry.name,
        method=method,
        monitors=[setup._registered(Kind.MONITOR, name, Monitor) for name in reporting.names()],
        parts=parts,
        choice=setup.read(ChoiceOptions),
        stopping=setup.read(StoppingOptions),
        reporting=reporting,
        checkpointing=setup.read(CheckpointOptions),
        notes=tuple(f"-{name} {spell(value)}" for name, value in chosen.items()),
    )
