"""Builds the parts of one solver from the registry and the options, and keeps a list of them."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any, TypeVar

import attrs

from taofw._errors import InputError, TaoError
from taofw._options.declare import Options, option
from taofw._options.reader import OptionReader
from taofw._plugins.component import Component
from taofw._plugins.factorization import Factorization
from taofw._plugins.line_search import LineSearch
from taofw._plugins.linear_solver import KSP, LinearSolverOptions, Preconditioner
from taofw._plugins.method import Method
from taofw._plugins.registry import Kind, install_advice, registry
from taofw._problem.problem import Problem

ComponentT = TypeVar("ComponentT", bound=Component)
GroupT = TypeVar("GroupT", bound=Options)


@attrs.frozen
class SearchChoice(Options):
    """The choice of line search."""

    ls_type: str | None = option(
        None,
        "Line search: more-thuente, armijo, projected, unit, or another installed one; "
        "each method has its own default",
        aliases=("tao_line_search",),
    )


@attrs.frozen
class FactorizationChoice(Options):
    """The choice of direct solver."""

    factorization: str = option(
        "auto",
        "Factorization of symmetric matrices: auto, lapack, feral, superlu, mumps, or another",
    )


@attrs.define
class Supplied:
    """Objects that the host program gave the solver, in place of those from the registry."""

    line_search: type[LineSearch] | None = None
    petsc_ksp: Any = None


@attrs.frozen
class Setup:
    """Handed to the constructor of every component."""

    problem: Problem
    _options: OptionReader
    _supplied: Supplied
    _parts: list[tuple[str, Component]] = attrs.Factory(list)

    def read(self, group: type[GroupT]) -> GroupT:
        """The user's values for an options class."""
        return self._options.read(group)

    def given(self, *names: str) -> bool:
        """Whether the user set any of these options, named without the dash."""
        return self._options.given(*names)

    def prefer(self, defaults: Mapping[str, object]) -> None:
        """As a method's `defaults`, for those that depend on other options."""
        self._options.prefer(defaults)

    def build(self, part: type[ComponentT], *arguments: Any, label: str = "") -> ComponentT:
        """Construct `part(setup, *arguments)`, so that the core resets, saves and shows it."""
        position = len(self._parts)
        component = part(self, *arguments)
        for _, inner in self._parts[position:]:
            inner._depth += 1
        self._parts.insert(position, (label or part.__name__, component))
        return component

    def method(self, name: str, problem: Problem | None = None) -> Method[Any]:
        """Another installed method, to work on `problem` as a part of the caller."""
        setup = self if problem is None else attrs.evolve(self, problem=problem)
        method: Method[Any] = setup._registered(Kind.METHOD, name, Method)
        return method

    def recommended_method(self, problem: Problem) -> Method[Any]:
        """As `method`, for the one that the plugins recommend most for the traits of `problem`."""
        offers = registry().recommendations(problem.traits)
        if not offers:
            family = "tao-bound" if problem.traits.bounded else "tao-unconstrained"
            raise InputError(f"no installed method solves the subproblem: {install_advice(family)}")
        best = max(offers, key=lambda offer: offer.priority)
        self._options.prefer(best.options)
        return self.method(best.method, problem)

    def reset(self, component: Component) -> None:
        """Make a part, and the parts within it, forget what they have learnt in this solve."""
        parts = [part for _, part in self._parts]
        later = parts[parts.index(component) + 1 :]
        for part in (component, *takewhile(lambda part: part._depth > component._depth, later)):
            part.reset(False)

    def line_search(self, default: str) -> LineSearch:
        """The line search that the user chose, or else `default`."""
        name = self.read(SearchChoice).ls_type
        if self._supplied.line_search is not None and name is None:
            return self.build(self._supplied.line_search, label="line search: the program's own")
        search: LineSearch = self._registered(Kind.LINE_SEARCH, name or default, LineSearch)
        return search

    def preconditioner(self, name: str) -> Preconditioner:
        preconditioner: Preconditioner = self._registered(Kind.PRECONDITIONER, name, Preconditioner)
        return preconditioner

    def factorization(self) -> Factorization:
        """The direct solver for symmetric matrices that the user chose."""
        name = self.read(FactorizationChoice).factorization
        factorization: Factorization = self._registered(Kind.FACTORIZATION, name, Factorization)
        return factorization

    def ksp(self, name: str, preconditioner: Preconditioner) -> KSP:
        ksp: KSP = self._registered(Kind.KSP, name, KSP, preconditioner)
        return ksp

    def linear_solver_names(self, options: LinearSolverOptions) -> tuple[str, str]:
        """The chosen KSP and preconditioner. Using PETSc's own options chooses PETSc's."""

        def choose(field: str, family: str) -> str:
            implied = self._supplied.petsc_ksp is not None or self._options.mentions(family)
            named = self.given(f"{options.prefix}_{field}")
            return "petsc" if implied and not named else str(getattr(options, field)).lower()

        return choose("ksp_type", "ksp_"), choose("pc_type", "pc_")

    def linear_solver(self, options: LinearSolverOptions) -> KSP:
        """The chosen KSP with the chosen preconditioner."""
        ksp, preconditioner = self.linear_solver_names(options)
        return self.ksp(ksp, self.preconditioner(preconditioner))

    def _registered(self, kind: Kind, name: str, base: type[Component], *arguments: Any) -> Any:
        entry = registry().find(kind, name)
        part: Any = entry.load()
        if not (isinstance(part, type) and issubclass(part, base)):
            raise TaoError(
                f"{entry.package} offers {part!r} as the {kind.noun} {entry.name}, "
                f"but it is no subclass of taofw.plugin.{base.__name__}"
            )
        if issubclass(part, Method):
            self._options.prefer(part.defaults)
        return self.build(part, *arguments, label=f"{kind.noun}: {entry.name}")
