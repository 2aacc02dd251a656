"""A solver's parts, put together for one kind of problem and kept for re-solves."""

from typing import Any

import attrs

from taofw._errors import InputError
from taofw._io.monitors.selection import MonitorOptions
from taofw._linalg.backend import Backend
from taofw._linalg.space import Vector
from taofw._options.describe import spell
from taofw._options.reader import OptionReader
from taofw._plugins.component import Component
from taofw._plugins.linear_solver import KSP
from taofw._plugins.method import Method, Needs, Solves
from taofw._plugins.monitor import Monitor
from taofw._plugins.registry import Kind, registry
from taofw._plugins.setup import Setup, Supplied
from taofw._problem.application import Application
from taofw._problem.callbacks import CallbackProblem
from taofw._problem.derivative_check import require_testable
from taofw._problem.load import choose_backend, load, template
from taofw._problem.problem import Problem, Traits
from taofw._solver.catalogue import help_text
from taofw._solver.checkpoint.options import CheckpointOptions
from taofw._solver.choice import ChoiceOptions, objection, recommend
from taofw._solver.refusals import refuse_unread, refuse_unsuited
from taofw._solver.stopping.tolerances import StoppingOptions


@attrs.define(eq=False, kw_only=True)
class Assembly:
    """Everything that a run needs, checked."""

    backend: Backend
    problem: Problem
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
    chosen_options: dict[str, object]
    """What the automatic choice of method set besides."""
    saddle_probe: KSP | None = None
    """For a quadratic program under a method that does not check convexity itself."""
    last_answer: Vector | None = None

    def notes(self) -> tuple[str, ...]:
        """What was decided for the user, for the report."""
        notes = [f"-{name} {spell(value)}" for name, value in self.chosen_options.items()]
        if isinstance(self.problem, CallbackProblem):
            differences, needs = self.problem.differences, self.method.needs
            if differences.for_gradient and needs >= Needs.GRADIENT:
                notes.append("differences for the gradient")
            if differences.for_hessian and needs >= Needs.HESSIAN:
                matrix = "Jacobian" if self.traits.complementarity else "Hessian"
                notes.append(f"differences for the {matrix} ({differences.matrix.form})")
        return tuple(notes)


def assemble(
    application: Application, options: OptionReader, supplied: Supplied, earlier: Assembly | None
) -> Assembly:
    """Check the input and build the parts, or refill `earlier` where nothing but data changed."""
    vector, vector_name = template(application)
    if earlier is not None and not earlier.backend.fits(vector):
        earlier = None
    backend = earlier.backend if earlier else choose_backend(vector, vector_name)
    with backend.space.together():
        problem = load(application, backend, options, earlier.problem if earlier else None)
        if isinstance(problem, CallbackProblem):
            require_testable(problem)
        # Constructors may communicate, so all ranks build anew or none does.
        if earlier is not None and backend.space.all(_serves(earlier, problem, options, supplied)):
            return earlier
        return _build(backend, problem, options, supplied)


def _serves(old: Assembly, problem: Problem, options: OptionReader, supplied: Supplied) -> bool:
    before = (old.problem, old.traits, old.options.prefix, old.options.layers, old.supplied)
    now = (problem, problem.traits, options.prefix, options.layers, supplied)
    return before == now and objection(type(old.method), old.name, problem) is None


def _build(
    backend: Backend, problem: Problem, options: OptionReader, supplied: Supplied
) -> Assembly:
    # Help for the whole program is printed where the database is filled.
    if "help" in options.own or (options.prefix and options.given("help")):
        backend.space.print(help_text(options.prefix))
    parts: list[tuple[str, Component]] = []
    setup = Setup(problem, options, supplied, parts)
    choice = setup.read(ChoiceOptions)
    requested, chosen_options = choice.method, {}
    if requested is None:
        offer = recommend(problem)
        requested = offer.method
        chosen_options = {
            name: value for name, value in offer.options.items() if not options.given(name)
        }
        options.prefer(chosen_options)
    entry = registry().find(Kind.METHOD, requested)
    part = entry.load()
    is_method = isinstance(part, type) and issubclass(part, Method)
    if is_method and (refusal := objection(part, entry.name, problem)):
        raise InputError(refusal)
    method = setup.method(requested)
    reporting = setup.read(MonitorOptions)
    assembly = Assembly(
        backend=backend,
        problem=problem,
        traits=problem.traits,
        options=options,
        supplied=attrs.evolve(supplied),
        name=entry.name,
        method=method,
        monitors=[setup._registered(Kind.MONITOR, name, Monitor) for name in reporting.names()],
        parts=parts,
        choice=choice,
        stopping=setup.read(StoppingOptions),
        reporting=reporting,
        checkpointing=setup.read(CheckpointOptions),
        chosen_options=chosen_options,
    )
    if problem.traits.quadratic and method.solves is not Solves.QUADRATIC:
        unlisted = Setup(problem, options, supplied)
        assembly.saddle_probe = unlisted.ksp("cg", unlisted.preconditioner("jacobi"))
    refuse_unread(options, entry.name)
    refuse_unsuited(options, assembly.stopping, method, entry.name)
    return assembly
