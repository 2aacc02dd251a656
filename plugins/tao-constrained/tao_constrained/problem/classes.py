"""The two classes that the core sees: with routines for the objective, and with a quadratic."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from tao_constrained.forms import Form, read_forms
from tao_constrained.problem.block import Block
from tao_constrained.problem.cases import ConstrainedCases, QuadraticCases
from tao_constrained.problem.check import check_jacobians
from tao_constrained.problem.constrained import Constrained
from tao_constrained.problem.constraints import join
from tao_constrained.problem.journey import Journey
from tao_constrained.problem.linearization import linearize
from tao_constrained.problem.optimality import STALLED, Optimality
from tao_constrained.problem.precision import Learnt
from tao_constrained.problem.result import ConstrainedResult
from taofw import Application, InputError, Reason, Result
from taofw.plugin import (
    Backend,
    Declared,
    Linearization,
    Mask,
    Minimization,
    Needs,
    OptionReader,
    Point,
    ProblemClass,
    QuadraticProgram,
    Stop,
    Traits,
    Vector,
)

_AT_ZERO = 1e-4  # A variable at zero has its length from its travel, which may have been wild.
_SAME_VALUES = 1e-9  # Room for a function that sums in any order, as the core allows f.


@attrs.frozen(kw_only=True)
class ConstrainedTraits(Traits):
    """For recommendations. `has_hessian` is of the objective alone."""

    rows: int
    linear: bool
    """Whether every constraint is given by a matrix."""
    matrix_free: bool
    """Whether a Jacobian, or the matrix of a quadratic, is known only by its products."""


@attrs.define(eq=False)
class Memory:
    learnt: Learnt
    journey: Journey


class _Routines(Minimization):
    def takes(self, method: Declared) -> bool:
        return True


class _Quadratic(QuadraticProgram):
    def takes(self, method: Declared) -> bool:
        return True


class _Newton:
    """Stands in for a method in front of the objective: any Hessian that there is gets used."""

    solves: ClassVar[Any] = "constrained"
    needs: ClassVar[Needs] = Needs.HESSIAN
    feasible: ClassVar[bool] = True
    interior: ClassVar[bool] = False
    inner_products: ClassVar[Any] = "euclidean"


class ConstrainedClass(Constrained, ProblemClass):
    """What the two share."""

    objective_class: ClassVar[type[ProblemClass]]
    defined_by = ("constraints",)
    has_own_test = True

    def __init__(self, backend: Backend) -> None:
        ProblemClass.__init__(self, backend)
        self.objective = self.objective_class(backend)
        self.objective.counters = self.objective.ledger = self.counters
        self._test: Optimality | None = None

    @classmethod
    def template(cls, application: Application) -> tuple[Any, str]:
        return cls.objective_class.template(_without_result(application))

    @classmethod
    def distribute(cls, application: Application, gathered: Callable[[Any], Vector]) -> None:
        """Let constraints that are written for whole NumPy arrays see x as one."""

        def adapted(routine: Any) -> Any:
            return routine and (lambda x, *others: routine(gathered(x), *others))

        application.constraints = [
            attrs.evolve(
                form,
                function=adapted(form.function),
                jacobian=adapted(form.jacobian),
                hessian=adapted(form.hessian),
            )
            for form in read_forms(application.constraints)
        ]

    def load(self, application: Application, options: OptionReader) -> None:
        """Unlike other classes, this evaluates: only their values tell the constraints' shapes."""
        objective, self._test, self.memory = self.objective, None, None
        forms: list[Form] = read_forms(application.constraints)
        objective.load(_without_result(application), options)
        self.application, self.routines = objective.application, objective.routines
        self.users_box = objective.box
        with np.errstate(all="ignore"):
            self.join(objective, [Block(form, objective, objective.start.x) for form in forms])
            self.set_values(self.start, join([b.first_values for b in self.constraints.blocks]))
            matrix_free = not self.jacobian(self.start).has_entries
        if isinstance(objective, QuadraticProgram):
            matrix_free |= not objective.matrix.has_entries
        self.first_multipliers = self._read_multipliers(application.x0)
        inherited: dict[str, Any] = attrs.asdict(objective.traits) | {"problem_class": self.name}
        self.traits = ConstrainedTraits(
            **inherited,
            rows=self.constraints.space.size,
            linear=self.constraints.is_linear,
            matrix_free=matrix_free,
        )

    def objection(self, method: Declared, name: str) -> str | None:
        """A method may add its own, by a static method `objection(problem, name)`."""
        own = getattr(method, "objection", lambda problem, name: None)
        found: str | None = super().objection(method, name)
        return found or self.objective.objection(method, name) or own(self, name)

    def remedy(self, method: Declared) -> str:
        return "tao_pdipm or tao_almm, which take constraints, or name no method"

    def package(self) -> str | None:
        return "tao-constrained"

    def adopt(self, method: Declared, name: str, options: OptionReader) -> list[str]:
        user = _Newton if self.objective.traits.has_hessian else method
        differenced = [b.name for b in self.constraints.blocks if b.differences is not None]
        notes = [f"differences for the Jacobian of {', '.join(differenced)}"] * bool(differenced)
        return self.objective.adopt(user, name, options) + notes  # type: ignore[arg-type]

    def begin(self, method: Declared) -> None:
        """A method may first move the start within the box, by a method `place_start(problem)`."""
        start, self._method, self._has_ranked = self.start, method, False
        if (place := getattr(method, "place_start", None)) and place(self):
            self.set_values(start, self.constraints.values(start.x))
        self._require_finite(self.values(start), "is")
        self.objective.negative_curvature = self.negative_curvature
        self.objective.begin(method)
        sums = self.jacobian(start).multiply(np.ones(self.space.local_size))
        self._require_finite(sums, "has a Jacobian that is")
        if isinstance(self.objective, Minimization) and self.objective.options.test_gradient:
            for line in check_jacobians(self):
                self.space.print(line)
        self._test = Optimality(self)
        self.memory = Memory(self.learnt, self._test.journey)

    @property
    def optimality(self) -> Optimality:
        """The default test of this solve, with the scales that it has found."""
        assert self._test is not None, "begin comes first"
        return self._test

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        """The first evaluation after a checkpoint is read also compares the constraints' values."""
        super().evaluate(point, gradient)
        stored = None if self._test is None or self._has_ranked else self._test.journey.last
        if stored is not None and self.space.all(point.x == stored.x):
            change = np.abs(self.values(point) - stored.values)
            allowed = _SAME_VALUES * self.value_terms(point) + self.value_errors(point)
            if names := self.constraints.names(np.where(change <= allowed, 0.0, 1.0), 1):
                raise InputError(
                    f"the checkpoint comes from a problem in which {names[0]} has other values: "
                    "resume as it was written, or name another path"
                )

    def is_feasible(self, point: Point) -> bool:
        return self.optimality.is_feasible(point)

    def rank(self, point: Point, gnorm: float) -> tuple[float, ...]:
        self._has_ranked = True
        self.optimality.visit(point)
        return super().rank(point, gnorm)

    def own_test(self, point: Point, stalled: bool) -> str | None:
        """A method may veto: by `is_accurate`, and at a stall by `is_nearly_accurate(state)`."""
        test = self.optimality
        message = test.verdict(point, stalled)
        # Steps that were fit at the start may be far off by now.
        if self.objective.approximates_gradient if message else stalled:
            self.measure_noise(point)
            message = test.verdict(point, stalled)
        consents = getattr(self._method, "is_nearly_accurate" if stalled else "is_accurate", None)
        if message is None or (consents and not consents(point)):
            return None
        test.raise_objections(point)
        return message

    def is_nearly_solved(self, point: Point) -> bool:
        return self.optimality.verdict(point, stalled=True) is not None

    def is_nearly_feasible(self, point: Point) -> bool:
        return self.optimality.is_feasible(point, STALLED)

    def measure_noise(self, point: Point) -> bool:
        return point.has_gradient and self.optimality.surroundings.measure_noise(point)

    def lengths(self, x: Vector) -> Vector:
        return self.optimality.lengths(x)

    def f_scale(self, point: Point) -> float:
        journey, lengths = self.optimality.journey, self.lengths(point.x)
        sizes = np.clip(np.abs(point.x), _AT_ZERO * lengths, lengths)
        terms = self.space.max(np.abs(point.gradient) * sizes)
        return min(journey.f_scale, max(journey.fall(point.fun), terms))

    def confirm(self, point: Point, *, solved: bool) -> None:
        if solved and self.space.all(point.gradient == 0):
            self.set_multipliers(point, self.constraints.space.zeros())

    def active(self, point: Point) -> tuple[Mask, Mask]:
        """At a solution: the variables that a bound holds, and the active constraints."""
        at_lower, at_upper = self.optimality.holding(point)
        return at_lower | at_upper, self.optimality.active(point)

    def linearize(self, point: Point) -> Linearization:
        return linearize(self, point, *self.active(point))

    def identity(self) -> Sequence[float]:
        constraints, x = self.constraints, self.space.noise(8)
        data = [
            np.where(np.isinf(side), 0.5, side) for side in (constraints.lower, constraints.upper)
        ]
        data.append(
            join([b.values(x) if b.is_linear else b.space.zeros() for b in constraints.blocks])
        )
        weights = 2 + constraints.space.noise(7)
        return [*self.objective.identity(), *(self.space.dot(weights, v) for v in data)]

    def duals(self, point: Point, interior: bool) -> tuple[Vector, Vector]:
        slope = self.slope(point)
        if self._test is None or not interior:
            return self.box.duals(point.x, slope)
        at_lower, at_upper = self._test.holding(point, or_near=True)
        return np.where(at_lower, slope, 0.0), np.where(at_upper, -slope, 0.0)

    def result(self, point: Point, **common: Any) -> Result:
        blocks = self.constraints.blocks
        zeros = [np.zeros(b.space.size if b.is_whole else b.space.local_size) for b in blocks]
        collected = (point.class_values or {}).get("collected", zeros)
        multipliers = [block.export(y) for block, y in zip(blocks, collected, strict=True)]
        return ConstrainedResult(**common, cnorm=self.violation(point), multipliers=multipliers)

    def _read_multipliers(self, start: Any) -> Vector | None:
        if not isinstance(start, ConstrainedResult):
            return None
        blocks, given = self.constraints.blocks, start.multipliers
        if len(given) != len(blocks):
            raise InputError(
                f"x0 is the result for {len(given)} constraints, not {len(blocks)}: give its x"
            )
        pairs = zip(blocks, given, strict=True)
        return join([block.read(y, f"x0's multiplier of {block.name}") for block, y in pairs])

    def _require_finite(self, entries: Vector, verb: str) -> None:
        if not self.space.all(np.isfinite(entries)):
            [name] = self.constraints.names(1.0 * ~np.isfinite(entries), 1)
            self.start.fun = math.nan
            message = f"{name} {verb} NaN or infinite at the start: start elsewhere"
            raise Stop(Reason.DIVERGED_NAN, message)


class NonlinearProgram(ConstrainedClass):
    """Minimization of a smooth function with constraints."""

    name = "constrained"
    title = "a problem with constraints"
    objective_class = _Routines
    fields: ClassVar = {**Minimization.fields, "constraints": "value"}
    cases = ConstrainedCases


class ConstrainedQuadratic(ConstrainedClass):
    """Minimization of a quadratic with constraints, linear or not."""

    name = "constrained-quadratic"
    title = "a quadratic problem with constraints"
    objective_class = _Quadratic
    fields: ClassVar = {**QuadraticProgram.fields, "constraints": "value"}
    cases = QuadraticCases

    @classmethod
    def describe(cls, method: Declared) -> tuple[str, str]:
        return "constrained QP", "matrices"

    def takes(self, method: Declared) -> bool:
        kinds = method.solves if isinstance(method.solves, tuple) else (method.solves,)
        return NonlinearProgram.name in kinds or self.name in kinds


def _without_result(application: Application) -> Application:
    """The application, starting at the x of the result that it has as its start."""
    if not isinstance(application.x0, Result):
        return application
    plain = copy.copy(application)
    plain.x0 = application.x0.x
    return plain
