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
from tao_constrained.problem.optimality import optimality_system
from tao_constrained.problem.precision import Learnt, Noise
from tao_constrained.problem.result import ConstrainedResult
from tao_constrained.traits import ConstrainedTraits
from taofw import Application, InputError, Reason, Result
from taofw.plugin import (
    Backend,
    Declared,
    Minimization,
    Needs,
    OptimalitySystem,
    OptionReader,
    Point,
    ProblemClass,
    QuadraticProgram,
    Stop,
    Vector,
    measure_noise,
)

_FEASIBLE = 1e-10  # An error in c reaches x times the condition of J, hence two digits beyond √ε.
_NEAR = 1e-4  # Of its range: as near as a variable comes to a weakly active bound.
_COARSEST = 1e-3  # As a relative precision, to which differences can still be fit.
_SAME_VALUES = 1e-9  # Room for a function that sums in any order, as the core allows f.


@attrs.define(eq=False)
class Memory:
    learnt: Learnt
    retired_fields: ClassVar = ("journey",)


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

    def __init__(self, backend: Backend) -> None:
        ProblemClass.__init__(self, backend)
        self.objective = self.objective_class(backend)
        self.objective.counters = self.objective.ledger = self.counters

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
        objective, self.memory = self.objective, None
        forms: list[Form] = read_forms(application.constraints)
        objective.load(_without_result(application), options)
        self.application, self.routines = objective.application, objective.routines
        self.users_box, self.approximates_gradient = objective.box, objective.approximates_gradient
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
        found: str | None = super().objection(method, name)
        return found or self.objective.objection(method, name) or method.objection(self, name)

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
        start = self.start
        if method.place_start(self):
            self.scaling.origin = start.x.copy()
            self.set_values(start, self.constraints.values(start.x))
        self._require_finite(self.values(start), "is")
        self.objective.negative_curvature = self.negative_curvature
        self.objective.begin(method)
        sums = self.jacobian(start).multiply(np.ones(self.space.local_size))
        self._require_finite(sums, "has a Jacobian that is")
        if isinstance(self.objective, Minimization) and self.objective.options.test_gradient:
            for line in check_jacobians(self):
                self.space.print(line)
        excess = np.abs(self.constraints.excess(self.values(start)))
        self.learnt.first_terms, self.memory = self.value_terms(start) + excess, Memory(self.learnt)

    def disagreement(self, stored: Point, fresh: Point) -> str | None:
        change = np.abs(self.values(fresh) - self.values(stored))
        allowed = _SAME_VALUES * self.value_terms(fresh) + self.value_errors(fresh)
        names = self.constraints.names(np.where(change <= allowed, 0.0, 1.0), 1)
        return f"a problem in which {names[0]} has other values" if names else None

    def is_feasible(self, point: Point) -> bool:
        return self.is_within(point, _FEASIBLE)

    def optimality_system(self, point: Point) -> OptimalitySystem:
        return optimality_system(self, point)

    def linearize(self, point: Point) -> OptimalitySystem:
        """A differenced gradient is first made exact, in place."""
        if not self.approximates_gradient:
            return super().linearize(point)
        assert isinstance(self.objective, Minimization)
        error = Minimization.linearize(self.objective, point).error
        self.set_multipliers(point, self.multipliers(point))
        system = super().linearize(point)
        return attrs.evolve(system, error=system.error + error)

    def measure_noise(self, point: Point) -> bool:
        return point.has_gradient and ProblemClass.measure_noise(self, point)

    def refine(self, point: Point, sizes: Vector) -> tuple[float, bool]:
        constraints, y = self.constraints, self.multipliers(point)
        of_f, changed = self.objective.refine(point, sizes)
        noise = self.learnt.noise = Noise()
        if not constraints.is_linear:
            epsilon, terms = self.learnt.constraints.relative, self.value_terms(point)
            noise.values, beyond = measure_noise(
                constraints.values, point.x, self.box, sizes, epsilon
            )
            shares = beyond * noise.values / np.where(terms > 0, terms, math.inf)
            noise.share = min(max(self.space.max(shares), 0.0), _COARSEST)
        if noise.share:  # A new array has its Jacobian taken anew, with steps that fit.
            self.set_values(point, self.values(point).copy())
        self.set_multipliers(point, y)
        return of_f, changed or max(noise.share, self.precision.noise) > 0

    def describe_noise(self) -> str:
        noise = self.learnt.noise
        if noise.share:
            return f"{self.space.max(noise.values):.0e} in the constraints"
        return super().describe_noise()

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
        if not interior:
            return self.box.duals(point.x, slope)
        # An interior iterate only comes near its bounds.
        return self.box.duals(
            point.x - np.sign(slope) * _NEAR * self.scaling.ranges(point.x), slope
        )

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
