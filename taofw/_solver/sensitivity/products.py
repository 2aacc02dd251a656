"""Forward and adjoint products with the derivative of a solution."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from taofw._errors import InputError, SensitivityError, TaoError, TaoWarning, nearest
from taofw._linalg.space import Mask, Vector
from taofw._optimality.newton import Resources
from taofw._problem.data import read_finite
from taofw._problem.optimality_system import Datum, read_change
from taofw._problem.point import Point
from taofw._solver.assembly import Assembly
from taofw._solver.sensitivity.active_set import refine_active_set
from taofw._solver.sensitivity.conditions import Linearized, evaluated
from taofw._solver.sensitivity.solvers import FallbackSolvers

_NOTABLE_ERROR = 1e-3  # More than a check against differences of whole solves would forgive.


class Sensitivity:
    """The derivative of a solution in the data of its problem; from `Solver.sensitivity`.

    It serves until its solver solves again. Vectors are of the user's type, and under MPI all
    ranks make the same calls.
    """

    x: Any
    """The solution at which the derivative is taken: the result's, corrected by Newton steps."""
    multipliers: Any
    """Of the constraints there. In least squares, the cost's derivative in each residual."""
    error: float
    """An estimate of the relative error of a product."""

    def __init__(
        self, assembly: Assembly, answer: Point, is_current: Callable[[], bool], *, hold_weak: bool
    ) -> None:
        self._problem = problem = assembly.problem
        self._is_current = is_current
        self._unit: Vector | float = 1.0 if problem.unit is None else problem.unit
        with self._working():
            conditions = Linearized(problem, self._start(answer))
            held = conditions.guess_held(Resources(assembly.probe.setup, assembly.method, 0, True))
            refined = refine_active_set(
                conditions, held, FallbackSolvers(assembly), hold_weak=hold_weak
            )
            self._conditions, self._system, z, self.error = refined
            n = conditions.variables
            self.x = problem.backend.export(z[:n] * self._unit)
            system = self._conditions.system
            self.multipliers, self._data = system.multipliers, dict(system.data)
            if system.constraints is not None:
                self.multipliers = system.constraints.datum.adjoint(z[n:])
            self._holding, self._unknown = self._bounds()
        if self.error > _NOTABLE_ERROR:
            message = (
                f"the sensitivity may be off by {self.error:.0e} of its size: its system is nearly "
                "singular, or its matrix comes from differences of inexact values"
            )
            warnings.warn(message, TaoWarning, stacklevel=3)

    def forward(self, **changes: Any) -> Any:
        """The change of x, to first order, for these changes of the problem at a fixed x.

        The keywords are `lower`, `upper`, and by the class of problem `gradient`, `function`,
        `residual` or `constraints`. Each is a vector, or a number for all of its entries.
        """
        with self._working():
            conditions, backend, n = self._conditions, self._problem.backend, self._variables
            move, push = conditions.space.zeros(), conditions.space.zeros()
            for name, change in changes.items():
                if name in self._holding:
                    move[:n] += self._bound_move(name, read_change(backend, change, name))
                elif name == "constraints" and conditions.system.constraints is not None:
                    push[n:] = conditions.system.constraints.datum.forward(change)
                else:
                    push[:n] += self._datum(name).forward(change)
            if not changes.keys().isdisjoint(self._holding):
                push += conditions.matrix.multiply(move)
            return backend.export((move - self._system.solve(push))[:n] * self._unit)

    def adjoint(self, weights: Any) -> dict[str, Any]:
        """The derivative of `weights`ᵀ x in each thing that `forward` takes, under its keyword."""
        with self._working():
            conditions, backend, n = self._conditions, self._problem.backend, self._variables
            if not conditions.matrix.has_transpose:
                raise InputError(
                    "an adjoint needs products with the transpose of the Jacobian: give them, its "
                    "entries or its sparsity"
                )
            rhs = conditions.space.zeros()
            rhs[:n] = read_finite(backend, weights, "weights") * self._unit
            push = -self._system.solve(rhs, transposed=True)
            found = {name: datum.adjoint(push[:n]) for name, datum in self._data.items()}
            if (rows := conditions.system.constraints) is not None:
                found["constraints"] = rows.datum.adjoint(push[n:])
            reaction = (rhs + conditions.matrix.multiply_transposed(push))[:n] / self._unit
            reaction[self._unknown] = math.nan
            for name, holding in self._holding.items():
                found[name] = backend.export(np.where(holding, reaction, 0.0))
            return found

    @property
    def _variables(self) -> int:
        return self._problem.space.local_size

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        if not self._is_current():
            raise TaoError("its solver has solved again, so ask that for a new sensitivity")
        problem = self._problem
        with problem.space.together(), problem.counters.without_limit(), np.errstate(all="ignore"):
            yield

    def _start(self, answer: Point) -> Point:
        """The answer, complete and within its bounds."""
        problem, box = self._problem, self._problem.box
        is_inside = problem.space.all((answer.x >= box.lower) & (answer.x <= box.upper))
        if is_inside and answer.class_values is not None and answer.has_gradient:
            return answer.copy()  # It may hold multipliers.
        return evaluated(problem, answer.x)

    def _bounds(self) -> tuple[dict[str, Mask], Mask]:
        """The variables that each of the user's bounds holds, and those without a derivative."""
        conditions, own, n = self._conditions, self._problem.box, self._variables
        system, held, at_upper = (
            conditions.system,
            ~self._system.free[:n],
            conditions.at_upper()[:n],
        )
        unknown = np.zeros(n, dtype=bool) if system.unknown is None else system.unknown & held
        if conditions.derivative is not None and not conditions.derivative.knows_fixed(system):
            unknown |= own.lower == own.upper
        x = conditions.z[:n]
        lower = held & ~at_upper & (system.box.lower == own.lower)
        upper = held & at_upper & (system.box.upper == own.upper)
        if self._problem.space.any(unknown):
            lower, upper = (
                lower | (unknown & (x == own.lower)),
                upper | (unknown & (x == own.upper)),
            )
        return {"lower": lower, "upper": upper}, unknown

    def _bound_move(self, name: str, change: Vector) -> Vector:
        move, space = change * self._holding[name] / self._unit, self._problem.space
        if space.any(asked := self._unknown & (move != 0)):
            raise SensitivityError(
                f"there is no derivative in {self._conditions.name(asked)}: it lies on a kink, or "
                "it fixes a variable that finite differences would have to move"
            )
        return move

    def _datum(self, name: str) -> Datum:
        if name in self._data:
            return self._data[name]
        constraints = ["constraints"] * (self._conditions.system.constraints is not None)
        known = [*self._data, *constraints, *self._holding]
        guess = f"; did you mean {match}?" if (match := nearest(name, known)) else ""
        raise InputError(
            f"{self._problem.title} has no {name} to change, but {', '.join(known)}{guess}"
        )
