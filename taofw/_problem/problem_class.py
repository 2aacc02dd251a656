"""A class of problems: all that the loop, the loader, the command and the kit know of it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from taofw._errors import SensitivityError
from taofw._linalg.backend import Backend
from taofw._linalg.operator import Operator
from taofw._linalg.space import Mask, Vector
from taofw._options.declare import Options
from taofw._options.reader import OptionReader
from taofw._problem.application import Application
from taofw._problem.box import Box
from taofw._problem.cases import Cases
from taofw._problem.counters import Counters
from taofw._problem.data import (
    read_box,
    read_near_null_space,
    read_start,
    read_x_scale,
    start_template,
)
from taofw._problem.declarations import Declared, Needs, Solves, solved_by
from taofw._problem.differences.noise import measure_noise
from taofw._problem.differences.stencil import box_around
from taofw._problem.metric import read_metric
from taofw._problem.optimality_system import OptimalitySystem, evaluated_system
from taofw._problem.point import Point
from taofw._problem.precision import Precision
from taofw._problem.problem import Problem, Traits
from taofw._problem.result import Result
from taofw._problem.routines import Routines
from taofw._problem.scaling import Scaling

Holds = Literal[
    "value", "vector", "matrix", "-> number", "-> vector", "-> number, vector", "-> matrix"
]


class ProblemClass(Problem):
    """A subclass is a class of problems, and its instance is the problem that a user posed.

    It must define `name`, `title`, `fields`, `defined_by`, `evaluate` and `hessian`. Where the
    conditions of a solution are not those of a smooth f in a box, it adds `optimality_system`.
    All else is optional. A solver keeps the instance for re-solves, and calls `load` before each.
    """

    name: ClassVar[str]
    """Under which it is registered. Methods name it in `solves`."""
    title: ClassVar[str]
    """For messages: "a complementarity problem"."""
    fields: ClassVar[Mapping[str, Holds]]
    """The fields of an application that are its own. An arrow marks a routine, by its value."""
    defined_by: ClassVar[tuple[str, ...]]
    """An application that sets one of these fields may be of this class."""
    also_named: ClassVar[tuple[Solves, ...]] = ()
    option_classes: ClassVar[tuple[type[Options], ...]] = ()
    cases: ClassVar[type[Cases]] = Cases
    """The problems on which the conformance kit tries its methods."""
    has_objective: ClassVar[bool] = True
    """Whether `fun` is minimized for its own sake, and is not just a merit function."""
    has_own_test: ClassVar[bool] = False
    """Whether `own_test` takes the place of the core's default test."""

    scalable: ClassVar[bool] = False
    """Whether the core may change the units of the variables, by `rescale`."""

    unit: Vector | None = None
    """If set, methods see x / unit, and the box, the gradient and the matrices to match."""
    approximates_gradient = approximates_matrix = False
    """Whether they are finite differences."""
    memory: Any = None
    """An attrs record of what it learns during a solve; checkpoints hold it."""
    negative_curvature: Callable[[Operator, Mask], Vector | None]
    """The core's probe for a saddle, on the given variables."""
    _has_matrix = False
    """Whether the method calls `hessian`, which is thus known to work."""

    def __init__(self, backend: Backend) -> None:
        super().__init__(backend.space, Counters())
        self.backend = backend

    @classmethod
    def template(cls, application: Application) -> tuple[Any, str]:
        """The user's vector that tells the type and size of the variables, and its name."""
        return start_template(application)

    @classmethod
    def owns(cls, method: Declared) -> bool:
        """Whether this is the class for which `method` was written."""
        return solved_by(method)[0] in (cls.name, *cls.also_named)

    @classmethod
    def describe(cls, method: Declared) -> tuple[str, str]:
        """For `taofw list`: what one of its own methods solves, and what that needs."""
        return cls.name, ", ".join(("f", "gradient", "Hessian")[: method.needs + 1])

    @classmethod
    def distribute(cls, application: Application, gathered: Callable[[Any], Vector]) -> None:
        """For the command on several ranks: adapt data of which `fields` cannot tell how."""

    def load(self, application: Application, options: OptionReader) -> None:
        """Check and read the data, without evaluating anything. Extend it, and amend `traits`."""
        backend = self.backend
        x0, self.box = read_start(application, backend), read_box(application, backend)
        self.counters.clear()
        self.unit, self.users_box, self.precision = None, self.box, Precision()
        self.application, self.routines = (
            application,
            Routines(backend, self.counters, self.precision),
        )
        self.routines.near_null_space = read_near_null_space(application, backend)
        self.x_scale = read_x_scale(application, backend)
        if self.x_scale is not None:
            self.precision.least_length = self.x_scale
        self.metric = read_metric(backend, application.inner_product)
        self.start = Point(self.box.project(x0), self.space.empty())
        self.scaling = Scaling(self.start.x.copy())
        self.traits = Traits(
            problem_class=self.name,
            size=self.space.size,
            bounded=self.box.bounded,
            has_inner_product=application.inner_product is not None,
        )

    @property
    def finds_units(self) -> bool:
        """Whether the units are left to the core. An inner product says how to scale."""
        return self.scalable and self.metric.is_euclidean and self.x_scale is None

    def rescale(self, unit: Vector | None) -> None:
        """Let methods work in multiples of `unit`, which holds powers of two, from now on.

        Routines follow by themselves. Extend it for data that is tied to the units.
        """
        before, after = (1.0 if side is None else side for side in (self.unit, unit))
        self.precision.change_units(before, after, keep=self.x_scale is not None)
        self.scaling.change_units(after / before * np.ones(self.space.local_size))
        self.unit = self.routines.unit = unit
        box = self.users_box
        self.box = box if unit is None else Box(self.space, box.lower / unit, box.upper / unit)

    @contextlib.contextmanager
    def in_users_units(self) -> Iterator[Callable[[Point], Point]]:
        """A block for measuring points as the user sees them; it yields what converts one."""
        unit, box = self.unit, self.box

        def outward(point: Point) -> Point:
            return point if unit is None else point.in_units(1 / unit)

        self.unit, self.box = None, self.users_box
        try:
            yield outward
        finally:
            self.unit, self.box = unit, box

    def takes(self, method: Declared) -> bool:
        """Whether `method` solves problems of this class at all."""
        return not {self.name, *self.also_named}.isdisjoint(solved_by(method))

    def objection(self, method: Declared, name: str) -> str | None:
        """Why `method` cannot solve this problem, with the remedy; None if it can."""
        if not self.takes(method):
            kind = solved_by(method)[0]
            solves = kind.value if isinstance(kind, Solves) else f"{kind} problems"
            return f"{name} solves {solves}, but this is {self.title}: use {self.remedy(method)}"
        if self.box.bounded and method.solves is Solves.UNCONSTRAINED:
            return (
                f"{name} is an unconstrained method and cannot take bounds: "
                "use tao_blmvm or tao_tron from tao-bound, or leave the bounds out"
            )
        if not self.metric.is_euclidean and method.inner_products == "euclidean":
            return f"{name} takes no inner_product: leave it out, or use another method"
        if not self.metric.is_diagonal and (method.inner_products != "any" or self.box.bounded):
            return f"{name} takes only a diagonal inner_product here: give the lumped mass matrix"
        return None

    def remedy(self, method: Declared) -> str:
        """What to use in place of a method of another class."""
        return "a method of that class, or name none"

    def suits(self, method: Declared) -> bool:
        """Whether a method to which there is no objection may also be chosen unasked."""
        return True

    def package(self) -> str | None:
        """The plugin that has methods for this problem, in case none is installed."""
        return None

    def adopt(self, method: Declared, name: str, options: OptionReader) -> list[str]:
        """Refuse options that mean nothing here. Returns notes for the result's report."""
        return []

    def begin(self, method: Declared) -> None:
        """Evaluate `start`. If a value is not finite, raise `Stop` with `DIVERGED_NAN`."""
        self.evaluate(self.start, gradient=method.needs >= Needs.GRADIENT)

    def is_feasible(self, point: Point) -> bool:
        """Whether the violation is small enough for success, unless the user set -tao_catol."""
        return self.violation(point) == 0

    def rank(self, point: Point, gnorm: float) -> tuple[float, ...]:
        """Of two points, the one of lower rank is the better answer. Entries that are equal but
        for rounding leave the decision to the next."""
        return 0.0 if self.is_feasible(point) else self.violation(point), point.fun, gnorm

    def own_test(self, point: Point, stalled: bool) -> str | None:
        """The message of success if `point` is a solution. It may also raise `Stop`.

        It sees every iterate, and the last one again if the method has `stalled`.
        """
        return None

    def confirm(self, point: Point, *, solved: bool) -> None:
        """Correct the values of the `point` that is about to be returned, or raise `Stop`."""

    def local_model(self) -> Problem:
        """What the stopping test evaluates near an iterate."""
        return self

    def refine(self, point: Point, sizes: Vector) -> tuple[float, bool]:
        """Measure the noise in f near `point`, on variables of these `sizes`.

        A differenced gradient is then computed anew, with steps that fit the noise. Returns the
        noise, and whether those steps changed.
        """
        return 0.0, False

    def measure_noise(self, point: Point) -> bool:
        """Unless it is known near the complete `point`. Whether a method now sees other values."""
        precision, lengths = self.precision, self.scaling.lengths(point.x)
        if self.local_model() is not self or not precision.is_stale(self.space, point.x, lengths):
            return False
        precision.measured_at, precision.slope_noise = point.x.copy(), 0.0
        changed = self.refine(point, lengths)[1]
        system = self.optimality_system(point)
        if system.field and not (system.sample_error or self.approximates_gradient):
            box = box_around(system.box, point.x)
            noise, beyond = measure_noise(system.field, point.x, box, lengths, system.precision)
            precision.slope_noise, precision.has_slope_noise = noise, self.space.any(beyond)
        return changed

    def describe_noise(self) -> str:
        """For messages: what was measured beyond rounding, and where. Empty if there is none."""
        precision = self.precision
        if precision.noise or not precision.has_slope_noise:
            return f"{precision.noise:.0e} in f" if precision.noise else ""
        level = self.space.max(precision.slope_noise / (1.0 if self.unit is None else self.unit))
        return f"{level:.0e} in {'g' if self.has_objective else 'F'}"

    def sharpen(self, point: Point) -> bool:
        """Make a differenced gradient as exact as a verdict needs. Whether that changed it."""
        return self.approximates_gradient and self.measure_noise(point)

    def difference_steps(self, x: Vector) -> Vector:
        """Those of a differenced gradient."""
        return float(self.precision.epsilon ** (1 / 3)) * self.precision.lengths(x)

    def fit_steps(self, x: Vector, steps: Vector) -> bool:
        """Have a differenced matrix use `steps` where its own are far off. Whether any were."""
        return False

    def identity(self) -> Sequence[float]:
        """A few numbers that depend on all of the data that evaluations do not reveal."""
        return ()

    def disagreement(self, stored: Point, fresh: Point) -> str | None:
        """What a checkpoint comes from, if its `class_values` are not those of a new evaluation."""
        return None

    def duals(self, point: Point, interior: bool) -> tuple[Vector, Vector]:
        """The multipliers of the lower and upper bounds."""
        slope = self.slope(point)
        return self.box.duals(point.x - slope if interior else point.x, slope)

    def unknown_slopes(self) -> Mask | None:
        """The entries of the slope that cannot be known: differences do not move a fixed x."""
        return self.box.lower == self.box.upper if self.approximates_gradient else None

    def optimality_system(self, point: Point) -> OptimalitySystem:
        """The conditions of a solution at a complete point. It should evaluate nothing yet."""
        is_given = self._has_matrix and not self.approximates_matrix
        return OptimalitySystem(
            slope=self.slope(point),
            box=self.face(point),
            field=self._gradient_at,
            field_value=point.gradient,
            field_matrix=(lambda: self.hessian(point)) if is_given else None,
            minimizes=self.traits.symmetric,
            error=self.gradient_error(point),
            precision=self.precision.of_gradient(self.approximates_gradient),
            accuracy=self.precision.gradient_epsilon,
            unknown=self.unknown_slopes(),
        )

    def linearize(self, point: Point) -> OptimalitySystem:
        """For sensitivities: `optimality_system`, with its `data` and with evaluated matrices."""
        self.sharpen(point)
        system = self.optimality_system(point)
        return evaluated_system(system) if system.data else self._no_sensitivities(point)

    def _no_sensitivities(self, point: Point) -> OptimalitySystem:
        raise SensitivityError(
            f"{self.title} has no sensitivities, since its class {self.name!r} does not define "
            "`linearize`, or an `optimality_system` with `data`"
        )

    @classmethod
    def _disinherit_sensitivities(cls, base: type["ProblemClass"]) -> None:
        """A subclass poses another problem, whose derivative is not that of its `base`."""
        if cls.linearize in (base.linearize, ProblemClass._no_sensitivities):
            has_own = cls.optimality_system is not base.optimality_system
            linearize = ProblemClass.linearize if has_own else ProblemClass._no_sensitivities
            cls.linearize = linearize  # type: ignore[method-assign]

    def _gradient_at(self, x: Vector) -> Vector:
        probe = Point(x, self.space.empty())
        self.evaluate(probe)
        return probe.gradient if probe.fun < math.inf else np.full_like(x, math.nan)

    def result(self, point: Point, **common: Any) -> Result:
        """The result for `point`. It must not communicate: it is also made after an exception."""
        return Result(**common)
